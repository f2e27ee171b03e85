// Package securesim puts package secure in the simulator.
//
// [Wrap] runs another protocol's scenario under the layer on some of its seeds.
// [Scenario] is the layer's own workload and invariants.
package securesim
