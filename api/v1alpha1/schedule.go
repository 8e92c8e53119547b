package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ScheduleLabel, on an ECSnapshot or an ECBackup, names the ECSchedule that made it and will delete it. Remove the label to keep it.
const ScheduleLabel = "ecvolume.io/schedule"

// ECSchedule takes snapshots and backups of PVCs, and deletes its old ones. They all stay when it is deleted.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Schedule",type=string,JSONPath=`.spec.schedule`
// +kubebuilder:printcolumn:name="Suspend",type=boolean,JSONPath=`.spec.suspend`
// +kubebuilder:printcolumn:name="State",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Last success",type=date,JSONPath=`.status.lastSuccessTime`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name becomes a label's value: write one of at most 63 characters"
type ECSchedule struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec ECScheduleSpec `json:"spec"`
	// +optional
	Status ECScheduleStatus `json:"status,omitzero"`
}

// ECScheduleSpec says when to do what, and to which PVCs.
type ECScheduleSpec struct {
	// Schedule is as in a CronJob: five fields, or a word such as @daily.
	// +kubebuilder:validation:MaxLength=256
	// +kubebuilder:validation:XValidation:rule=`self.matches('^\\s*(([-0-9A-Za-z*?/,]+\\s+){4}[-0-9A-Za-z*?/,]+|@(hourly|daily|midnight|weekly|monthly|yearly|annually))\\s*$')`,message="write minute, hour, day of the month, month and day of the week, such as '30 2 * * *', or one of @hourly, @daily, @weekly, @monthly and @yearly; a time zone goes into timeZone"
	Schedule string `json:"schedule"`

	// TimeZone is a name such as Europe/Paris.
	// +kubebuilder:default=UTC
	// +kubebuilder:validation:MaxLength=64
	// +optional
	TimeZone string `json:"timeZone,omitempty"`

	// Selector picks PVCs in this namespace. An empty one picks all of this driver's.
	Selector metav1.LabelSelector `json:"selector"`

	// KeepSnapshots is how many of each volume's snapshots stay. Those that a backup needs, or builds on, stay too.
	// +kubebuilder:default=7
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=250
	// +optional
	KeepSnapshots int32 `json:"keepSnapshots,omitempty"`

	// Backup has each volume's newest snapshot backed up.
	// +optional
	Backup *ScheduledBackup `json:"backup,omitempty"`

	// Suspend stops it from taking or deleting anything.
	// +optional
	Suspend bool `json:"suspend,omitempty"`
}

// ScheduledBackup says where a schedule's backups go, and how many stay.
type ScheduledBackup struct {
	// Store is the Secret that says where the bucket is, and opens it.
	// +kubebuilder:default=ecvolume-store
	// +optional
	Store StoreName `json:"store,omitempty"`

	// Keep is how many of each volume's complete backups stay in that store.
	// +kubebuilder:default=7
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=1000
	// +optional
	Keep int32 `json:"keep,omitempty"`
}

// ECScheduleStatus says how a schedule's runs went.
type ECScheduleStatus struct {
	// Conditions has Ready, which is true while the last run has succeeded for every PVC.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`

	// LastScheduleTime is when the last run was due.
	// +optional
	LastScheduleTime *metav1.Time `json:"lastScheduleTime,omitempty"`

	// NextScheduleTime is when the next one is.
	// +optional
	NextScheduleTime *metav1.Time `json:"nextScheduleTime,omitempty"`

	// LastSuccessTime is the earliest of the PVCs' own. Each of them can be brought back to this time or a later one.
	// +optional
	LastSuccessTime *metav1.Time `json:"lastSuccessTime,omitempty"`

	// Claims are the PVCs that it looks after.
	// +listType=atomic
	// +optional
	Claims []ScheduledClaim `json:"claims,omitempty"`
}

// ScheduledClaim is one of a schedule's PVCs.
type ScheduledClaim struct {
	// Name is the PVC's.
	Name string `json:"name"`

	// LastSuccess names its newest snapshot that is ready and, if the schedule makes backups, backed up.
	// +optional
	LastSuccess string `json:"lastSuccess,omitempty"`

	// LastSuccessTime is when that snapshot was taken.
	// +optional
	LastSuccessTime *metav1.Time `json:"lastSuccessTime,omitempty"`
}

// ECScheduleList is a list of ECSchedules.
//
// +kubebuilder:object:root=true
type ECScheduleList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []ECSchedule `json:"items"`
}
