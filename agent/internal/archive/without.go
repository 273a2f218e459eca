//go:build no_archive

package archive

// Built is false, so the linker drops the plugin.
const Built = false
