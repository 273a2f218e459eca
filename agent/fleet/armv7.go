//go:build arm.7

package fleet

const arch = "armv7"
