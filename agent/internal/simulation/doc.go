// Package simulation has only tests. They run the real engine, handlers and state
// directory on a disk in memory and a simulated clock, between scripted fronts
// and plugins, and check what is reported against what was done.
//
// A seed drives one device through its history. Each step does one thing, and
// then waits until every goroutine is blocked, so a seed repeats exactly.
//
//	world_test.go      the device, and the starts and ends of its agent
//	steps_test.go      what can happen next
//	fronts_test.go     the requesters
//	topics_test.go     a requester that clears its topics and uses them again
//	parts_test.go      plugins, downloads, reboots and self-update
//	model_test.go      the rules, and their documented exceptions
//	mutation_test.go   faults put into the engine, which the rules must find
package simulation
