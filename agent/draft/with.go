//go:build !no_draft

package draft

const built = true
