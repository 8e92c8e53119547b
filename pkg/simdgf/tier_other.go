package simdgf

func supportedKernelSets() []kernelSet { return nil }
