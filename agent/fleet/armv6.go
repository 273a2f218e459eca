//go:build arm && !arm.7

package fleet

const arch = "armv6"
