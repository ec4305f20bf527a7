package strongswan

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"testing"
	"time"

	"github.com/anchorgate/anchorgate/internal/labtest"
)

func ecdsaKey(t *testing.T, bits int) crypto.Signer {
	key, err := ecdsa.GenerateKey(map[int]elliptic.Curve{256: elliptic.P256(), 384: elliptic.P384(), 521: elliptic.P521()}[bits], rand.Reader)
	labtest.Must(t, err)
	return key
}

func rsaKey(t *testing.T, bits int) crypto.Signer {
	key, err := rsa.GenerateKey(rand.Reader, bits)
	labtest.Must(t, err)
	return key
}

// certify gives the ePDG a certificate for the last key, by way of an authority
// for each one before. The phone trusts only the root above them.
func (n *network) certify(keys ...crypto.Signer) {
	n.t.Helper()
	keys = append([]crypto.Signer{ecdsaKey(n.t, 256)}, keys...)
	var issuer *x509.Certificate
	var chain string
	for i, key := range keys {
		template := &x509.Certificate{
			Subject:   pkix.Name{CommonName: fmt.Sprint("Test certificate ", i)},
			NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
			BasicConstraintsValid: true, IsCA: true, KeyUsage: x509.KeyUsageCertSign,
		}
		if i == len(keys)-1 {
			// strongSwan looks for the APN, which is its IDr, in the certificate.
			template.IsCA, template.KeyUsage = false, x509.KeyUsageDigitalSignature
			template.DNSNames = []string{"epdg.epc.mnc001.mcc001.pub.3gppnetwork.org", "ims", "internet"}
		}
		der, err := x509.CreateCertificate(rand.Reader, template, cmp.Or(issuer, template), key.Public(), keys[max(i-1, 0)])
		labtest.Must(n.t, err)
		issuer, err = x509.ParseCertificate(der)
		labtest.Must(n.t, err)
		if i == 0 {
			n.write("x509ca/root.pem", encode("CERTIFICATE", der))
		} else {
			chain = encode("CERTIFICATE", der) + chain
		}
	}
	der, err := x509.MarshalPKCS8PrivateKey(keys[len(keys)-1])
	labtest.Must(n.t, err)
	n.write("epdg.key", encode("PRIVATE KEY", der))
	n.write("epdg.crt", chain)
}

func encode(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
