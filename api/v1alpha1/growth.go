package v1alpha1

// The reasons of a false ConditionResized that will not pass by themselves.
const (
	// ReasonExpansionNotSupported is for a shard whose StorageClass does not allow growth.
	ReasonExpansionNotSupported = "ExpansionNotSupported"
	// ReasonExpansionRefused is for a request that the API server did not take, as when a quota is used up.
	ReasonExpansionRefused = "ExpansionRefused"
	// ReasonExpansionFailed is for an error from the driver of a shard's disk.
	ReasonExpansionFailed = "ExpansionFailed"
	// ReasonExpansionIgnored is for a request that no driver took up, as with local disks.
	ReasonExpansionIgnored = "ExpansionIgnored"
)
