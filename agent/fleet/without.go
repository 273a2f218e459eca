//go:build no_fleet

package fleet

// built is false, so the linker drops the front.
const built = false
