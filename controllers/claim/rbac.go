package claim

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecvolumes,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecvolumes/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch;create;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=storage.k8s.io,resources=volumeattachments,verbs=list;watch
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch
