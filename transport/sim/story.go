package sim

import (
	"fmt"
	"strings"
)

// A story tells so many of the last ordinary events, besides the plan's own.
const (
	storyLogs     = 20
	storyMessages = 12
)

// Story runs a plan and tells it briefly: the setting, each command and fault,
// the last things that the nodes said and reported, and the violation. It reads
// best after [Shrink].
func Story(s Scenario, p Plan) string {
	result := Trace(s, p)
	told := make([]bool, len(result.Trace))
	logs, messages := storyLogs, storyMessages
	for i := len(result.Trace) - 1; i >= 0; i-- {
		switch e := result.Trace[i]; {
		case e.Kind == EventMessage && e.Fault == 0:
			told[i] = messages > 0 || (p.Schedule != nil && e.At >= p.Schedule.From && e.Arrival <= p.Duration)
			messages--
		case e.Kind == EventLog || e.Kind == EventLink:
			told[i] = logs > 0
			logs--
		default:
			told[i] = e.Kind != EventViolation && (e.Kind != EventStart || e.At > 0)
		}
	}
	var b strings.Builder
	b.WriteString(p.setting())
	for i, e := range result.Trace {
		if told[i] {
			fmt.Fprintln(&b, e)
		}
	}
	if v := result.Violation; v != nil {
		lines := strings.Split(v.Err.Error(), "\n")
		for i, line := range lines {
			lines[i] = printable(strings.ReplaceAll(line, "\t", "    "))
		}
		fmt.Fprintf(&b, "%s  VIOLATION %s\n", stamp(v.At), strings.Join(lines, "\n"))
	}
	return b.String()
}
