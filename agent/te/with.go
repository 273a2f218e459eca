//go:build !no_te

package te

const built = true
