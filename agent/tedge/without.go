//go:build no_tedge

package tedge

// built is false, so the linker drops the front.
const built = false
