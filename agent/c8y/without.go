//go:build no_c8y

package c8y

// built is false, so the linker drops the front.
const built = false
