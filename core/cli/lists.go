package cli

import (
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/anchorgate/anchorgate/core"
)

// listCommand makes a command that prints something of a running node, as a table or with --json.
func listCommand(use, short string, header []any, list func(*cobra.Command, *core.Client, *output) error) *cobra.Command {
	var asJSON bool
	command := withConfig(use, short, func(command *cobra.Command, file string) error {
		client, err := core.NewClient(file)
		if err != nil {
			return err
		}
		out := newOutput(command.OutOrStdout(), asJSON, header)
		if err := list(command, client, out); err != nil {
			return err
		}
		return out.finish()
	})
	command.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return command
}

func sessionsCommand() *cobra.Command {
	header := []any{"IMSI", "APN", "IPV4", "IPV6", "ACCESS", "CHARGING ID", "GATEWAY", "RULE"}
	return listCommand("sessions", "List a running node's connections", header, func(command *cobra.Command, client *core.Client, out *output) error {
		for c, err := range client.Connections(command.Context()) {
			if err != nil {
				return err
			}
			out.add(c, c.IMSI, c.APN, c.IPv4, c.IPv6, c.Access, c.ChargingID, c.Gateway, c.PDNGWRule)
		}
		return nil
	})
}

func pluginsCommand() *cobra.Command {
	header := []any{"NAME", "PID", "STATE", "RESTARTS", "LAST ERROR"}
	return listCommand("plugins", "List a running node's plugins", header, func(command *cobra.Command, client *core.Client, out *output) error {
		plugins, err := client.Plugins(command.Context())
		for _, p := range plugins {
			out.add(p, p.Name, p.PID, p.State, p.Restarts, p.LastError)
		}
		return err
	})
}

type counter struct {
	Source string `json:"source"`
	Name   string `json:"name"`
	Value  uint64 `json:"value"`
}

func countersCommand() *cobra.Command {
	header := []any{"SOURCE", "NAME", "VALUE"}
	return listCommand("counters", "List what a running node holds, and what it has dropped", header, func(command *cobra.Command, client *core.Client, out *output) error {
		own, err := client.Counters(command.Context())
		if err != nil {
			return err
		}
		plugins, err := client.Plugins(command.Context())
		for _, source := range append([]core.Plugin{{Name: "core", Counters: own}}, plugins...) {
			for _, name := range slices.Sorted(maps.Keys(source.Counters)) {
				c := counter{source.Name, name, source.Counters[name]}
				out.add(c, c.Source, c.Name, c.Value)
			}
		}
		return err
	})
}
