package eap

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// perSubscriber bounds the pseudonyms of one subscriber, and likewise the fast
// re-authentication identities. A phone may hold one for Wi-Fi and one for each tunnel.
const perSubscriber = 4

// identities keeps the temporary identities in the core: a holderRecord under
// each username, and under each IMSI an issuedRecord, by which old ones are removed.
type identities struct {
	host *sdk.Host

	// A subscriber's records change under the lock that its IMSI hashes to.
	seed  maphash.Seed
	locks [4096]sync.Mutex
}

func newIdentities(host *sdk.Host) *identities {
	return &identities{host: host, seed: maphash.MakeSeed()}
}

func holderKey(username string) string { return "identity/" + username }
func issuedKey(imsi string) string     { return "issued/" + imsi }

// resolve gives nil for a username that is not on record.
func (i *identities) resolve(ctx context.Context, username string) (*aka.Holder, error) {
	const longest = 64 // well above ours, and within the limit for a key
	if len(username) > longest {
		return nil, nil
	}
	record, err := load[holderRecord](ctx, i.host, holderKey(username))
	if err != nil || record.IMSI == "" {
		return nil, err
	}
	return record.holder(), nil
}

// keep records what a verified exchange issued, and drops what it used up or pushed out.
// Nothing is written for a device that has not proved itself.
func (i *identities) keep(ctx context.Context, proof aka.Proof) error {
	if proof.Pseudonym == "" && proof.FastUsername == "" && len(proof.Used) == 0 {
		return nil
	}
	lock := &i.locks[maphash.String(i.seed, proof.IMSI)%uint64(len(i.locks))]
	lock.Lock()
	defer lock.Unlock()
	before, err := load[issuedRecord](ctx, i.host, issuedKey(proof.IMSI))
	if err != nil {
		return err
	}
	after := before.following(proof)
	entries := []*pb.Entry{entry(issuedKey(proof.IMSI), after)}
	if proof.Pseudonym != "" {
		entries = append(entries, entry(holderKey(proof.Pseudonym), recordOf(aka.Holder{IMSI: proof.IMSI, Realm: proof.Realm})))
	}
	if proof.FastUsername != "" {
		entries = append(entries, entry(holderKey(proof.FastUsername), recordOf(proof.Holder)))
	}
	for _, username := range without(before.usernames(), after.usernames()) {
		entries = append(entries, &pb.Entry{Key: holderKey(username)})
	}
	_, err = i.host.Core.Put(ctx, &pb.PutRequest{Entries: entries})
	return err
}

// following gives the record after an exchange. A fast identity serves once. A used
// pseudonym stays, in case the device misses the end of the exchange (RFC 4187 4.1.1.7).
func (r issuedRecord) following(proof aka.Proof) issuedRecord {
	unused := without(r.Pseudonyms, proof.Used)
	return issuedRecord{
		Pseudonyms: newest(slices.Concat(unused, without(r.Pseudonyms, unused)), proof.Pseudonym),
		Fast:       newest(without(r.Fast, proof.Used), proof.FastUsername),
	}
}

func (r issuedRecord) usernames() []string { return slices.Concat(r.Pseudonyms, r.Fast) }

func newest(usernames []string, issued string) []string {
	if issued != "" {
		usernames = append(usernames, issued)
	}
	return usernames[max(0, len(usernames)-perSubscriber):]
}

func without(usernames, unwanted []string) []string {
	return slices.DeleteFunc(slices.Clone(usernames), func(name string) bool { return slices.Contains(unwanted, name) })
}
