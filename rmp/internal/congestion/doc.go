// Package congestion decides how much an rmp sender may have in flight, and how fast it may send.
//
// The controller is CUBIC (RFC 9438) with pacing. It is what most TCP flows run, so the two
// react alike to a link that they share. CUBIC takes loss for a full
// queue and knows no other signal, so two parts complete it:
//
//   - The queueBound keeps it from filling a deep queue, unless another flow fills it anyway.
//   - The lossTrial finds out whether frequent loss depends on the rate. If it does, as
//     behind a policer, the rate is limited. If it does not, the loss is not congestion,
//     for as long as a higher rate does not raise it.
//
// All arithmetic is in integers, so that every platform gets the same result. Windows are in
// bytes and rates in bytes a second, with all headers.
package congestion
