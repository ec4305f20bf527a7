package rules

import (
	"slices"
	"strings"

	"github.com/anchorgate/anchorgate/core/internal/config"
	"github.com/anchorgate/anchorgate/sdk/settings"
)

// The mobility modes, as rules spell them.
const (
	NBM     = "nbm"
	DSMIPv6 = "dsmipv6"
	MIPv4   = "mipv4"
)

// ModeInUse is recorded when the access already has a mode, which it must keep (TS 23.402 4.12).
const ModeInUse = "(mode in use)"

var modes = []string{NBM, DSMIPv6, MIPv4}

// ModeDecision is the result of IPMS.
type ModeDecision struct {
	Mode string
	// KeepAddress says whether the network carries the address over at a
	// handover. With DSMIPv6 it does not: the device does, over S2c.
	KeepAddress bool
	Rule        string
}

type modeRule struct {
	rule
	use         []string
	keepAddress bool
}

func compileModeRule(base rule, written config.IPMSRule, at config.Path, problems *config.Problems) modeRule {
	compiled := modeRule{rule: base, keepAddress: written.KeepAddress == nil || *written.KeepAddress}
	if len(written.Use) == 0 {
		problems.Add(at.Key("use"), "is missing; %s", settings.Suggest("", modes))
	}
	for _, mode := range written.Use {
		if !slices.Contains(modes, strings.ToLower(mode)) {
			problems.Add(at.Key("use"), "unknown mobility mode %q; %s", mode, settings.Suggest(mode, modes))
		}
		compiled.use = append(compiled.use, strings.ToLower(mode))
	}
	return compiled
}

// SelectMode runs IPMS (TS 23.402 4.1.3.2). inUse is the mode of the
// subscriber's other connections on this access, if any. It reports false if
// the device and the network share no mode.
func (s *Set) SelectMode(facts Facts, inUse string) (ModeDecision, bool) {
	decision, found := s.firstPossible(facts, modes)
	if inUse != "" && decision.Mode != inUse {
		decision, found = s.firstPossible(facts, []string{inUse})
		decision.Rule = ModeInUse
	}
	return decision, found
}

func (s *Set) firstPossible(facts Facts, allowed []string) (ModeDecision, bool) {
	// Network-based mobility asks nothing of the device; the others only work if it indicated them.
	possible := func(mode string) bool {
		return slices.Contains(allowed, mode) && slices.Contains(facts.Access.Modes, mode) &&
			(mode == NBM || slices.Contains(facts.UE.Modes, mode))
	}
	for _, r := range s.ipms {
		if i := slices.IndexFunc(r.use, possible); i >= 0 && s.matches(r.rule, facts) {
			return r.decide(r.use[i], facts.UE), true
		}
	}
	standard := modeRule{rule: rule{name: Standard}, use: standardOrder(facts.UE), keepAddress: true}
	if i := slices.IndexFunc(standard.use, possible); i >= 0 {
		return standard.decide(standard.use[i], facts.UE), true
	}
	return ModeDecision{}, false
}

// standardOrder follows the device's wishes, and ends in network-based mobility.
func standardOrder(ue UE) []string {
	order := []string{ue.Prefers}
	if slices.Contains(ue.Modes, NBM) {
		order = append(order, NBM)
	}
	return append(order, DSMIPv6, MIPv4, NBM)
}

func (r modeRule) decide(mode string, ue UE) ModeDecision {
	// Cases a and d of 4.1.3.2.3 keep the address; c and f leave it to the operator.
	leftToOperator := mode == NBM && !slices.Contains(ue.Modes, NBM)
	return ModeDecision{Mode: mode, Rule: r.name, KeepAddress: mode != DSMIPv6 && (r.keepAddress || !leftToOperator)}
}
