//go:build !(amd64 || arm64) || purego

package simdgf

func supportedKernelSets() []kernelSet { return nil }
