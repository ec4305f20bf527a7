package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
)

// BenchmarkCreateSession makes durable dual-stack connections, 32 at a time,
// and reports what each adds to all of the PDN GW's processes together.
// Run it with -benchtime 100000x.
func BenchmarkCreateSession(b *testing.B) {
	l := labtest.New(b)
	config := writeConfig(l, b, "pgw", lab.PGWConfig, `{log: {level: info}, apns: {internet: {pools: [100.64.0.0/10, "2001:db9::/32"]}}}`)
	processes := []string{strconv.Itoa(serve(b, config).Process.Pid), fmt.Sprint(list(b, "plugins", config)[0]["pid"])}
	radio := listenLTE(b, l)
	memory, cpu := footprint(b, processes)

	var attaches errgroup.Group
	attaches.SetLimit(32)
	for i := 0; b.Loop(); i++ {
		attaches.Go(func() error {
			_, err := radio.Attach(b.Context(), sgw.Attach{
				Gateway: l.Address(lab.PGW), IMSI: fmt.Sprintf("00101%010d", i), APN: "internet", IPv4: true, IPv6: true,
			})
			return err
		})
	}
	labtest.Must(b, attaches.Wait())

	memoryAfter, cpuAfter := footprint(b, processes)
	b.ReportMetric((memoryAfter-memory)/float64(b.N), "resident-B/connection")
	b.ReportMetric((cpuAfter-cpu)/float64(b.N), "cpu-µs/connection")
}

var residentLine = regexp.MustCompile(`VmRSS:\s+(\d+) kB`)

func footprint(b *testing.B, processes []string) (residentBytes, cpuMicroseconds float64) {
	read := func(pid, name string) string {
		text, err := os.ReadFile("/proc/" + pid + "/" + name)
		labtest.Must(b, err)
		return string(text)
	}
	number := func(text string) float64 {
		value, err := strconv.ParseFloat(text, 64)
		labtest.Must(b, err)
		return value
	}
	for _, pid := range processes {
		residentBytes += 1024 * number(residentLine.FindStringSubmatch(read(pid, "status"))[1])
		// Fields 14 and 15 are user and system time, in hundredths of a second.
		stat := strings.Fields(read(pid, "stat"))
		cpuMicroseconds += 10_000 * (number(stat[13]) + number(stat[14]))
	}
	return residentBytes, cpuMicroseconds
}
