module github.com/stepnet/stepnet/internal/bench

go 1.26.0

require (
	github.com/anishathalye/porcupine v1.3.1
	github.com/stepnet/stepnet v0.0.0
	go.etcd.io/raft/v3 v3.7.0
	google.golang.org/protobuf v1.36.12
)

require pgregory.net/rapid v1.3.0 // indirect

replace github.com/stepnet/stepnet => ../..
