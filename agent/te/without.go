//go:build no_te

package te

// built is false, so the linker drops the front.
const built = false
