//go:build !no_archive

package archive

// Built says that the plugin is in the binary.
const Built = true
