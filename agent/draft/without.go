//go:build no_draft

package draft

// built is false, so the linker drops the front.
const built = false
