//go:build !arm

package fleet

import "runtime"

// arch names the release binary that this is.
const arch = runtime.GOARCH
