//go:build !no_fleet

package fleet

const built = true
