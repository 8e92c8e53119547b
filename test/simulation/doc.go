// Package simulation tests the promises. From one seed it runs the real engine, shard store and repair under
// faults, checks every read against a model, and once the faults stop demands full redundancy.
//
//	go test ./test/simulation -seed 17 -v    runs one seed and prints its story
//	make soak DURATION=1h                    runs new seeds for an hour
//
// With -first, -seeds and -keep-going it runs a range of seeds, and reports each that fails.
//
// A seed fixes the code, the workload, the faults and every delay. Goroutines that wake at the same instant
// still race, so a failing seed may need a few runs (-count) to fail again.
package simulation
