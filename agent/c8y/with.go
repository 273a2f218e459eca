//go:build !no_c8y

package c8y

const built = true
