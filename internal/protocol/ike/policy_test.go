package ike

import (
	"slices"
	"strings"
	"testing"
)

func TestChoosingAProposal(t *testing.T) {
	cbc := []Transform{AES128CBC.transform(), PRFSHA1.transform(), SHA1.transform()}
	gcm := []Transform{AES128GCM16.transform(), PRFSHA256.transform()}
	with := func(base []Transform, more ...algorithm) []Transform { return slices.Concat(base, transforms(more)) }
	tripleDES, foreign := Cipher{ID: 3}, AES256CBC.transform()
	foreign.Foreign = true
	for name, c := range map[string]struct {
		guess  Group
		offers [][]Transform
		want   string
	}{
		"the peer's order among proposals": {ECP256, [][]Transform{with(cbc, ECP256), with(gcm, ECP256)}, "aes128-cbc/prf-sha1/sha1/ecp256"},
		"our order within one":             {ECP256, [][]Transform{with(cbc, SHA256, AES256CBC, ECP256)}, "aes256-cbc/prf-sha1/sha256/ecp256"},
		"the guess, in a later proposal":   {MODP2048, [][]Transform{with(cbc, ECP256), with(gcm, MODP2048)}, "aes128-gcm16/prf-sha256/modp2048"},
		"a weak guess":                     {MODP1024, [][]Transform{with(cbc, MODP1024), with(cbc, MODP2048)}, "INVALID_KE_PAYLOAD modp2048"},
		"a weak guess and nothing better":  {MODP1024, [][]Transform{with(cbc, MODP1536, MODP1024)}, "aes128-cbc/prf-sha1/sha1/modp1024"},
		"an unknown guess":                 {28, [][]Transform{with(cbc, Group(28), ECP384)}, "INVALID_KE_PAYLOAD ecp384"},
		"GCM with integrity NONE":          {ECP256, [][]Transform{with(gcm, NoIntegrity, ECP256)}, "aes128-gcm16/prf-sha256/integrity0/ecp256"},
		"GCM mixed with CBC":               {ECP256, [][]Transform{with(cbc, AES128GCM16, ECP256)}, "aes128-gcm16/prf-sha1/ecp256"},
		"an unknown attribute":             {ECP256, [][]Transform{append(with(cbc, ECP256), foreign)}, "aes128-cbc/prf-sha1/sha1/ecp256"},
		"an unknown type":                  {ECP256, [][]Transform{append(with(gcm, ECP256), Transform{Type: 6}), with(cbc, ECP256)}, "aes128-cbc/prf-sha1/sha1/ecp256"},
		"CBC without integrity":            {ECP256, [][]Transform{with(cbc[:2], NoIntegrity, ECP256), with(cbc[:2], ECP256)}, "NO_PROPOSAL_CHOSEN group0"},
		"no group":                         {NoGroup, [][]Transform{cbc, with(cbc, NoGroup)}, "NO_PROPOSAL_CHOSEN group0"},
		"3DES":                             {ECP256, [][]Transform{with(cbc[1:], tripleDES, ECP256)}, "NO_PROPOSAL_CHOSEN group0"},
	} {
		request := Body{KE: &KeyShare{Group: c.guess}}
		for i, offer := range c.offers {
			request.Proposals = append(request.Proposals, Proposal{Number: uint8(i + 1), Protocol: IKE, Transforms: offer})
		}
		choice, refusal := Supported().ChooseInitial(&request)
		got := choice.Proposal.String()
		if refusal != nil {
			body := refusal.body()
			got = refusal.Type.Error() + " " + body.WantedGroup().String()
		}
		equal(t, name, got, c.want)
	}
}

func TestChoosingForAChild(t *testing.T) {
	offer := func(spi uint32, more ...Transform) []Proposal {
		return []Proposal{{Number: 4, Protocol: ESP, SPI: ChildSPI(spi), Transforms: append(more, AES128GCM16.transform())}}
	}
	short, extended := shortSequence{}.transform(), Transform{Type: TransformESN, ID: 1}

	choice, _ := Supported().ChooseFirstChild(offer(300, MODP2048.transform(), extended, short))
	equal(t, "the answer, without a group", choice.Answer(ChildSPI(400)), []Proposal{{4, ESP, ChildSPI(400), []Transform{AES128GCM16.transform(), short}}})
	for what, proposals := range map[string][]Proposal{"only extended sequence numbers": offer(300, extended), "SPI 0": offer(0, short)} {
		_, refusal := Supported().ChooseFirstChild(proposals)
		equal(t, what, refusal, &Notify{Type: NoProposalChosen})
	}
}

func TestAlgorithmsAreReadByName(t *testing.T) {
	var cipher Cipher
	is(t, "any letter case", cipher.UnmarshalText([]byte("AES256-GCM16")), nil)
	equal(t, "the cipher", cipher, AES256GCM16)
	if err := new(Group).UnmarshalText([]byte("modp768")); err == nil || !strings.Contains(err.Error(), "modp2048") {
		t.Errorf("an unknown group gives %v, which does not list the known ones", err)
	}
}
