package transporttest

import "time"

// PatientNetwork returns a connected network that drops no peer for being slow.
func PatientNetwork() *Network { return &Network{Connected: true, timeout: time.Hour} }
