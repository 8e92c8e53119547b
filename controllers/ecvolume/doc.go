// Package ecvolume reconciles ECVolumes: it keeps n shard pods and PVCs, formats them once, and heals them.
//
// Each pass (pass.go) observes, decides without I/O (package decide) and acts. Its parts each look after one kind of
// thing: credentials, disks, pods, jobs, and the report. The shards themselves are
// asked in the background (surveyor.go), and so is a mounted volume's engine (engines.go), so a pass never waits for one.
package ecvolume
