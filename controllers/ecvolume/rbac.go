package ecvolume

// config/policy narrows these rights, but cannot narrow a read. So never grant get, list or watch on Secrets in every
// namespace, nor patch, whose errors can be made to quote a Secret's data before any policy is asked.

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecvolumes,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecvolumes/status,verbs=update
// +kubebuilder:rbac:groups="",resources=pods;persistentvolumeclaims,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=pods/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=secrets,verbs=create;update;delete
// +kubebuilder:rbac:groups="",resources=secrets,verbs=get;list;watch,namespace=ecvolume-system
// +kubebuilder:rbac:groups="",resources=namespaces;nodes;persistentvolumes,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=csidrivers;storageclasses,verbs=get;list;watch
// +kubebuilder:rbac:groups=batch,resources=jobs,verbs=get;list;watch;create;delete
// +kubebuilder:rbac:groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch
// +kubebuilder:rbac:groups="",resources=limitranges;resourcequotas,verbs=list
