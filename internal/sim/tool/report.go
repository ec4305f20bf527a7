package tool

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

// shownPhones is how many a table lists. JSON has them all.
const shownPhones = 10

type report struct {
	Gateway string   `json:"gateway"`
	Phones  []device `json:"phones,omitempty"`
	Steps   []step   `json:"steps"`
	Traffic *traffic `json:"traffic,omitempty"`
	// Stopped says why the run was cut short.
	Stopped string `json:"stopped,omitempty"`
}

type device struct {
	IMSI string     `json:"imsi"`
	IPv4 netip.Addr `json:"ipv4,omitzero"`
	IPv6 netip.Addr `json:"ipv6,omitzero"`
}

type step struct {
	Name    string `json:"name"`
	Planned int    `json:"planned"`
	load.Result
}

type traffic struct {
	Host netip.Addr `json:"host"`
	Size int        `json:"size"`
	load.Tally
}

func (r *report) list(phones []*phone.Phone) {
	for _, p := range phones {
		addresses := p.Addresses()
		r.Phones = append(r.Phones, device{p.IMSI(), addresses.IPv4, addresses.IPv6})
	}
}

// verdict minds no loss short of all, since that is what a benchmark is there to find.
func (r *report) verdict() error {
	var faults []error
	for _, s := range r.Steps {
		if s.Failed() > 0 {
			faults = append(faults, fmt.Errorf("%s: %d of %d failed", s.Name, s.Failed(), s.Started))
		}
		if s.Started < s.Planned && r.Stopped == "" {
			faults = append(faults, fmt.Errorf("%s: the gateway is silent, so %d more were not tried", s.Name, s.Planned-s.Started))
		}
	}
	if t := r.Traffic; t != nil && t.Sent > 0 && t.Delivered == 0 {
		faults = append(faults, fmt.Errorf("%s answered no ping", t.Host))
	}
	if r.Stopped != "" {
		faults = append(faults, errors.New("stopped early: "+r.Stopped))
	}
	return errors.Join(faults...)
}

func (r *report) print(out io.Writer, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(r)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	line := func(format string, cells ...any) { _, _ = fmt.Fprintf(table, format+"\n", cells...) } // Flush reports it
	line("Against %s.", r.Gateway)
	r.printPhones(line)

	line("\nSTEP\tDONE\tFAILED\tPER SECOND\tP50 MS\tP90\tP99\tP99.9\tMAX")
	row := func(name string, done, failed int, rate float64, l load.Latency) {
		line("%s\t%d\t%d\t%.0f\t%.2f\t%.2f\t%.2f\t%.2f\t%.2f", name, done, failed, rate, l.P50, l.P90, l.P99, l.P999, l.Max)
	}
	for _, s := range r.Steps {
		row(s.Name, s.Succeeded, s.Failed(), s.PerSecond, s.Latency)
	}
	if t := r.Traffic; t != nil {
		row("ping", t.Delivered, t.Lost, t.PerSecond, t.Latency)
		line("\n%d pings of %d bytes to %s: %d lost, %d duplicated, %.1f Mbit/s each way.",
			t.Sent, t.Size, t.Host, t.Lost, t.Duplicated, t.PerSecond*float64(t.Size)*8/1e6)
	}
	r.printFailures(line)
	return table.Flush()
}

func (r *report) printPhones(line func(string, ...any)) {
	for i, p := range r.Phones[:min(len(r.Phones), shownPhones)] {
		if i == 0 {
			line("\nIMSI\tADDRESSES")
		}
		ipv4, _ := p.IPv4.MarshalText() // empty if there is none
		ipv6, _ := p.IPv6.MarshalText()
		line("%s\t%s", p.IMSI, strings.TrimSpace(string(ipv4)+" "+string(ipv6)))
	}
	if more := len(r.Phones) - shownPhones; more > 0 {
		line("and %d more", more)
	}
}

func (r *report) printFailures(line func(string, ...any)) {
	heading := "\nSTEP\tFAILED\tCAUSE\n"
	for _, s := range r.Steps {
		commonest := func(a, b string) int { return cmp.Or(s.Failures[b]-s.Failures[a], cmp.Compare(a, b)) }
		for _, cause := range slices.SortedFunc(maps.Keys(s.Failures), commonest) {
			line(heading+"%s\t%d\t%s", s.Name, s.Failures[cause], cause)
			heading = ""
		}
	}
}
