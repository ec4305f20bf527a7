package eap

import (
	"context"
	"encoding/json"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// recordVersion is the first byte of a stored record. JSON follows.
const recordVersion = 1

// issuedRecord lists a subscriber's temporary usernames, oldest first.
type issuedRecord struct {
	Pseudonyms []string `json:"pseudonyms,omitempty"`
	Fast       []string `json:"fast,omitempty"`
}

// holderRecord is the stored form of [aka.Holder].
type holderRecord struct {
	IMSI  string      `json:"imsi"`
	Realm string      `json:"realm,omitempty"`
	Fast  *fastRecord `json:"fast,omitempty"`
}

type fastRecord struct {
	Method         eap.Type       `json:"method"`
	Encryption     []byte         `json:"k_encr"`
	Authentication []byte         `json:"k_aut"`
	Master         []byte         `json:"master"`
	NetworkName    string         `json:"network,omitempty"`
	Counter        uint16         `json:"counter"`
	SinceMillis    int64          `json:"since"`
	Indication     aka.Indication `json:"ipms,omitempty"`
}

func recordOf(holder aka.Holder) holderRecord {
	record := holderRecord{IMSI: holder.IMSI, Realm: holder.Realm}
	if fast := holder.Fast; fast != nil {
		record.Fast = &fastRecord{
			Method: fast.Keys.Method, Encryption: fast.Keys.Encryption, Authentication: fast.Keys.Authentication, Master: fast.Keys.Master,
			NetworkName: fast.NetworkName, Counter: fast.Counter, SinceMillis: fast.Since.UnixMilli(), Indication: fast.Indication,
		}
	}
	return record
}

func (r holderRecord) holder() *aka.Holder {
	holder := &aka.Holder{IMSI: r.IMSI, Realm: r.Realm}
	if fast := r.Fast; fast != nil {
		holder.Fast = &aka.FastContext{
			Keys:        aka.Keys{Method: fast.Method, Encryption: fast.Encryption, Authentication: fast.Authentication, Master: fast.Master},
			NetworkName: fast.NetworkName, Counter: fast.Counter, Since: time.UnixMilli(fast.SinceMillis), Indication: fast.Indication,
		}
	}
	return holder
}

type record interface{ issuedRecord | holderRecord }

func entry[R record](key string, value R) *pb.Entry {
	text, _ := json.Marshal(value) // these types always encode
	return &pb.Entry{Key: key, Value: append([]byte{recordVersion}, text...)}
}

// load takes a record that it cannot read for none, which costs the device one full authentication.
func load[R record](ctx context.Context, host *sdk.Host, key string) (R, error) {
	var value, none R
	stored, err := host.Core.Get(ctx, &pb.GetRequest{Key: key})
	if err != nil || len(stored.GetValue()) == 0 {
		return none, err
	}
	if stored.Value[0] == recordVersion && json.Unmarshal(stored.Value[1:], &value) == nil {
		return value, nil
	}
	host.Warn("record_unreadable")
	return none, nil
}
