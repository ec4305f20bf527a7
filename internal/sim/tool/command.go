// Package tool is the commands sim and bench. Each plays the same script with other numbers:
// phones attach, send and move, and detach.
package tool

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/anchorgate/anchorgate/internal/sim/phone"
	"github.com/anchorgate/anchorgate/sdk"
)

// Sim is `gateway sim`, for a binary that has these plugins built in.
func Sim(plugins []sdk.Definition) *cobra.Command {
	o := &options{count: 1, packetRate: 50, size: 200, stay: time.Second, listPhones: true}
	command := o.command(plugins, "sim [ACCESS...]", "Attach simulated phones, hand them over and send traffic")
	command.Long = `Attach simulated phones over the first access, lte or wifi, hand them over to each of
the others in turn, and detach them. They ping a host all the while.

Without --target or --epdg, the gateways are a lab's, on loopback.`
	command.Example = `  gateway sim
  gateway sim lte wifi --count 100 --target 192.0.2.1 --epdg 198.51.100.1 --sims subscribers.csv`
	command.Args = cobra.MaximumNArgs(maxAccesses)
	command.PreRunE = func(_ *cobra.Command, accesses []string) error {
		for _, access := range accesses {
			o.accesses = append(o.accesses, phone.Access(access))
		}
		if len(accesses) == 0 {
			o.accesses = o.usualAccesses()
		}
		return nil
	}
	o.trafficFlags(command)
	command.Flags().DurationVar(&o.stay, "stay", o.stay, "how long the phones stay on each access")
	return command
}

// Bench is `gateway bench`.
func Bench(plugins []sdk.Definition) *cobra.Command {
	command := &cobra.Command{
		Use: "bench", Short: "Measure a gateway, this one or another make",
		Args: cobra.NoArgs, RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(benchAttach(plugins), benchTraffic(plugins))
	return command
}

func benchAttach(plugins []sdk.Definition) *cobra.Command {
	o := &options{count: 10_000}
	command := o.command(plugins, "attach", "Measure how fast phones attach and detach")
	o.accessFlag(command)
	command.Flags().Float64Var(&o.attachRate, "rate", 0, "attaches a second; 0 starts each when another ends")
	return command
}

func benchTraffic(plugins []sdk.Definition) *cobra.Command {
	o := &options{count: 100, packetRate: 10_000, size: 1400, stay: 5 * time.Second, needsHost: true}
	command := o.command(plugins, "traffic", "Measure loss and delay, with pings through the gateway")
	o.accessFlag(command)
	o.trafficFlags(command)
	command.Flags().DurationVar(&o.stay, "duration", o.stay, "how long the phones send")
	return command
}

func (o *options) command(plugins []sdk.Definition, use, short string) *cobra.Command {
	command := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}
	command.RunE = func(command *cobra.Command, _ []string) error {
		if err := o.complete(command.Flags().Changed); err != nil {
			return err
		}
		return o.play(command.Context(), plugins, command.OutOrStdout(), command.ErrOrStderr())
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.IntVarP(&o.count, "count", "n", o.count, "how many phones")
	flags.IntVar(&o.inFlight, "in-flight", 32, "how many procedures may be under way at once")
	flags.Var(address{&o.target}, "target", "the PDN GW that serves LTE; without it and --epdg, a lab's")
	flags.Var(endpoint{&o.epdg}, "epdg", "the ePDG that serves Wi-Fi")
	flags.Var(address{&o.source}, "source", "this host's address towards them (default: by the routing table)")
	flags.StringVar(&o.authority, "ca", "", "check the ePDG's certificate against this PEM `FILE` (default: EAP-only authentication)")
	flags.StringVar(&o.simFile, "sims", "", "take IMSIs and keys from this SIM list `FILE` (default: the lab's keys)")
	flags.StringVar(&o.firstIMSI, "imsi", "", "count the phones up from this `IMSI` (default: the network's first)")
	flags.StringVar(&o.plmn, "plmn", "001-01", "the phones' network, as `MCC-MNC`")
	flags.StringVar(&o.apn, "apn", "internet", "the `APN` to ask for")
	flags.StringVar(&o.versions, "ip", "4", "the IP `VERSIONS` to ask for: 4, 6 or both")
	flags.DurationVar(&o.timeout, "timeout", 10*time.Minute, "stop and detach after this long")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	flags.BoolVarP(&o.verbose, "verbose", "v", false, "show the logs of the lab's nodes")
	return command
}

func (o *options) accessFlag(command *cobra.Command) {
	access := command.Flags().String("access", "", fmt.Sprintf("the `ACCESS`: %s or %s (default: %[1]s, or %[2]s with --epdg alone)", phone.LTE, phone.WiFi))
	command.PreRun = func(*cobra.Command, []string) {
		if o.accesses = o.usualAccesses()[:1]; *access != "" {
			o.accesses[0] = phone.Access(*access)
		}
	}
}

func (o *options) trafficFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.Var(address{&o.host}, "host", "the host behind the gateway that the phones ping; a lab has its own")
	flags.Float64Var(&o.packetRate, "rate", o.packetRate, "pings a second, from all phones together")
	flags.IntVar(&o.size, "size", o.size, "the length of each IP packet")
}
