package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"golang.org/x/sys/unix"
)

// figure is one line of the table.
type figure struct {
	Row      string `json:"row"`
	What     string `json:"what"`
	Unit     string `json:"unit"`
	Baseline string `json:"baseline,omitempty"`
	// Target bounds the ratio, or our own value where there is no baseline.
	Target *target `json:"target,omitempty"`
	Met    *bool   `json:"met,omitempty"`

	Ours   *series `json:"ours"`
	Theirs *series `json:"theirs,omitempty"`
	// Ratio is ours over theirs, taken within each round.
	Ratio *series `json:"ratio,omitempty"`
	// Note is more about the last round.
	Note string `json:"note,omitempty"`
}

type target struct {
	Relation string  `json:"relation"`
	Value    float64 `json:"value"`
}

func atMost(value float64) *target  { return &target{"≤", value} }
func atLeast(value float64) *target { return &target{"≥", value} }

func (t *target) metBy(value float64) bool {
	if t.Relation == "≤" {
		return value <= t.Value
	}
	return value >= t.Value
}

type series struct {
	Median float64   `json:"median"`
	Rounds []float64 `json:"rounds"`
}

func (s *series) with(value float64) *series {
	rounds := slices.Concat(cmp.Or(s, &series{}).Rounds, []float64{value})
	sorted := slices.Sorted(slices.Values(rounds))
	return &series{Rounds: rounds, Median: (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2}
}

// String gives the median, and the range if the rounds differ.
func (s *series) String() string {
	if s == nil {
		return ""
	}
	if low, high := slices.Min(s.Rounds), slices.Max(s.Rounds); low != high {
		return fmt.Sprintf("%s (%s–%s)", number(s.Median), number(low), number(high))
	}
	return number(s.Median)
}

// number keeps three digits, or all those before the point.
func number(value float64) string {
	if math.Abs(value) >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}

var thousands = regexp.MustCompile(`(\d)(\d{3})(,|$)`)

// grouped writes 1,000,000.
func grouped(n int) string {
	text := strconv.Itoa(n)
	for thousands.MatchString(text) {
		text = thousands.ReplaceAllString(text, "$1,$2$3")
	}
	return text
}

type report struct {
	Hardware string    `json:"hardware"`
	Settings string    `json:"settings"`
	Figures  []*figure `json:"figures"`
}

func newReport(o options) *report {
	var system unix.Utsname
	var machine unix.Sysinfo_t
	_, _ = unix.Uname(&system), unix.Sysinfo(&machine) // neither can fail
	processor := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); model != nil {
		processor = string(model[1])
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(system.Release[:]), "-")
	return &report{
		Hardware: fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, %s", runtime.NumCPU(), processor,
			float64(machine.Totalram)*float64(machine.Unit)/(1<<30), release, runtime.Version()),
		Settings: fmt.Sprintf("--rounds %d --duration %s --scale %g", o.rounds, o.duration, o.scale),
		Figures:  []*figure{},
	}
}

// record adds one round to a figure: our value, and then the baseline's if it has one.
func (t *trial) record(latest figure, ours float64, theirs ...float64) {
	t.must(nil) // an interrupt may have cut the round short
	r := t.report
	i := slices.IndexFunc(r.Figures, func(f *figure) bool { return f.Row == t.row && f.What == latest.What })
	if i < 0 {
		i, r.Figures = len(r.Figures), append(r.Figures, &latest)
	}
	f := r.Figures[i]
	f.Row, f.Note, f.Ours = t.row, latest.Note, f.Ours.with(ours)
	judged := f.Ours
	if len(theirs) > 0 {
		f.Theirs, f.Ratio = f.Theirs.with(theirs[0]), f.Ratio.with(ours/theirs[0])
		judged = f.Ratio
	}
	if f.Target != nil && f.Target.Value == 0 {
		f.Met = new(slices.Max(judged.Rounds) == 0) // "none" holds for every round, not for the median
	} else if f.Target != nil {
		f.Met = new(f.Target.metBy(judged.Median))
	}
}

var heading = []string{"Row", "What", "Unit", "Anchorgate", "Baseline", "Ratio", "Target"}

func (f *figure) cells() []string {
	var baseline, verdict string
	if f.Theirs != nil {
		baseline = f.Baseline + ": " + f.Theirs.String()
	}
	if f.Target != nil {
		verdict = f.Target.Relation + " " + number(f.Target.Value) + map[bool]string{true: ", met", false: ", missed"}[*f.Met]
	}
	return []string{f.Row, f.What, f.Unit, f.Ours.String(), baseline, f.Ratio.String(), verdict}
}

func (r *report) print(out io.Writer, o options) error {
	if o.json {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(r)
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%s; `%s`.\nMedians, with the range over the rounds.\n\n", r.Hardware, r.Settings)
	if o.markdown {
		r.writeMarkdown(&text)
	} else {
		r.writePlain(&text)
	}
	_, err := io.WriteString(out, text.String())
	return err
}

func (r *report) writeMarkdown(text *strings.Builder) {
	fmt.Fprintf(text, "| %s |\n%s|\n", strings.Join(heading, " | "), strings.Repeat("|---", len(heading)))
	for _, f := range r.Figures {
		fmt.Fprintf(text, "| %s |\n", strings.Join(f.cells(), " | "))
	}
}

func (r *report) writePlain(text *strings.Builder) {
	table := tabwriter.NewWriter(text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, strings.Join(heading, "\t"))
	for _, f := range r.Figures {
		_, _ = fmt.Fprintln(table, strings.Join(f.cells(), "\t"))
	}
	_ = table.Flush()
	text.WriteString("\nIn the last round:\n")
	for _, f := range r.Figures {
		if f.Note != "" {
			fmt.Fprintf(text, "  %s: %s\n", f.What, f.Note)
		}
	}
}
