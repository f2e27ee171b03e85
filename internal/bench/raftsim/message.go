package raftsim

import (
	"fmt"
	"strings"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

// Message is raft's own, with a shorter description for traces.
type Message struct{ *raftpb.Message }

func (m Message) String() string {
	text := fmt.Sprintf("%s term=%d", strings.ToUpper(strings.TrimPrefix(m.GetType().String(), "Msg")), m.GetTerm())
	for _, field := range []struct {
		name  string
		value uint64
	}{{"index", m.GetIndex()}, {"entries", uint64(len(m.GetEntries()))}, {"commit", m.GetCommit()}} {
		if field.value != 0 {
			text += fmt.Sprintf(" %s=%d", field.name, field.value)
		}
	}
	if m.GetReject() {
		text += " rejected"
	}
	return text
}

// Codec is raft's protobuf encoding.
type Codec struct{}

// Append implements transport.Codec.
func (Codec) Append(dst []byte, m Message) []byte { return marshal(dst, m.Message) }

// Decode implements transport.Codec. The message owns its bytes, as it must:
// raft keeps the entries.
func (Codec) Decode(data []byte) (Message, error) {
	m := Message{new(raftpb.Message)}
	return m, proto.Unmarshal(data, m.Message)
}

func marshal(dst []byte, m proto.Message) []byte {
	dst, _ = proto.MarshalOptions{}.MarshalAppend(dst, m) // raft's types have nothing that can fail
	return dst
}
