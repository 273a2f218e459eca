//go:build !no_tedge

package tedge

const built = true
