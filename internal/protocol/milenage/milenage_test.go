package milenage

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestPublishedSets(t *testing.T) {
	text, err := os.ReadFile("testdata/ts35208.txt")
	if err != nil {
		t.Fatal(err)
	}
	sets := 0
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		sets++
		set := strings.Fields(line)
		keys := KeysFromOP(block(t, set[1]), block(t, set[5]))
		f := keys.functions(block(t, set[2]))
		f1, f1Star := f.macs(number(t, set[3]), uint16(number(t, set[4])))
		r := f.result()
		got := fmt.Sprintf("%x %x %x %x %x %x %012x %012x", keys.OPc, f1, f1Star, r.RES, r.CK, r.IK, f.anonymityKey(), f.resyncAnonymityKey())
		if want := strings.Join(set[6:], " "); got != want {
			t.Errorf("set %s:\n got %s\nwant %s", set[0], got, want)
		}
	}
	if sets != 20 {
		t.Errorf("read %d sets, want 20", sets)
	}
}

// The AUTN is that of RFC 5448 appendix C, case 1, which uses set 19.
func TestChallengeLaysOutAUTN(t *testing.T) {
	keys := Keys{K: block(t, "5122250214c33e723a5dd523fc145fc0"), OPc: block(t, "981d464c7c52eb6e5036234984ad0bcf")}
	autn, _ := keys.Challenge(block(t, "81e92b6c0ee0e12ebceba8d92a99dfa5"), 0x16f3b3f70fc2, 0xc3ab)
	if want := block(t, "bb52e91c747ac3ab2a5c23d15ee351d5"); autn != want {
		t.Errorf("got %x, want %x", autn, want)
	}
}

func TestCardAndNetworkAgree(t *testing.T) {
	blocks := rapid.Map(rapid.SliceOfN(rapid.Byte(), 16, 16), func(b []byte) [16]byte { return [16]byte(b) })
	rapid.Check(t, func(t *rapid.T) {
		keys, rand := Keys{blocks.Draw(t, "k"), blocks.Draw(t, "opc")}, blocks.Draw(t, "rand")
		card := Card{Keys: keys, SQN: rapid.Uint64Range(0, 1<<47).Draw(t, "sqn")}
		sqn := card.SQN + rapid.Uint64Range(1, MaxJump).Draw(t, "jump")<<IndexBits
		autn, expected := keys.Challenge(rand, sqn, rapid.Uint16().Draw(t, "amf"))

		forged := autn
		forged[rapid.IntRange(0, 15).Draw(t, "byte")] ^= 1
		if _, err := card.Answer(rand, forged); !errors.Is(err, ErrForged) {
			t.Fatalf("a changed AUTN gives %v", err)
		}
		if result, err := card.Answer(rand, autn); err != nil || result != expected {
			t.Fatalf("the card gives %x and %v, want %x", result, err, expected)
		}

		_, err := card.Answer(rand, autn)
		stale, isStale := errors.AsType[*StaleError](err)
		if !isStale {
			t.Fatalf("a replay gives %v", err)
		}
		if reported, authentic := keys.CardSQN(rand, stale.AUTS); !authentic || reported != sqn {
			t.Fatalf("AUTS gives %x (authentic: %t), want %x", reported, authentic, sqn)
		}
		stale.AUTS[rapid.IntRange(0, 13).Draw(t, "auts byte")] ^= 1
		if _, authentic := keys.CardSQN(rand, stale.AUTS); authentic {
			t.Fatal("a changed AUTS passes")
		}
	})
}

func TestCardRefusesTooLongAJump(t *testing.T) {
	var card Card
	autn, _ := card.Challenge([16]byte{}, (MaxJump+1)<<IndexBits, 0)
	var stale *StaleError
	if _, err := card.Answer([16]byte{}, autn); !errors.As(err, &stale) || card.SQN != 0 {
		t.Errorf("got %v and SQN %d, want a stale challenge and no change", err, card.SQN)
	}
}

func block(t *testing.T, text string) [16]byte {
	t.Helper()
	b, err := hex.DecodeString(text)
	if err != nil {
		t.Fatal(err)
	}
	return [16]byte(b)
}

func number(t *testing.T, text string) uint64 {
	t.Helper()
	n, err := strconv.ParseUint(text, 16, 48)
	if err != nil {
		t.Fatal(err)
	}
	return n
}
