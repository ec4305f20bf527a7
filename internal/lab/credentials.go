package lab

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/aka"
)

// The lab's SIMs all have the keys of test set 1 in TS 35.208.
const (
	K     = "465b5ce8b199b49faa5f0a2ee238a6bc"
	OPc   = "cd63cb71954a9f4e48a5994e37a02baf"
	Realm = "nai.epc.mnc001.mcc001.3gppnetwork.org"
	// IMSI subscribes to internet and ims; InternetOnlyIMSI to the first alone.
	IMSI             = "001010000000001"
	InternetOnlyIMSI = "001010000000002"
)

const simList = "imsi,k,opc,msisdn,apns\n" +
	IMSI + "," + K + "," + OPc + ",15550100001,internet ims\n" +
	InternetOnlyIMSI + "," + K + "," + OPc + ",15550100002,internet\n"

// SIM makes a device that holds the lab's keys.
func SIM(imsi string) *aka.Peer {
	k, _ := hex.DecodeString(K)
	opc, _ := hex.DecodeString(OPc)
	return &aka.Peer{IMSI: imsi, Realm: Realm, K: [16]byte(k), OPc: [16]byte(opc)}
}

// WriteCredentials writes subscribers.csv, and a certificate for a new ECDSA key.
func (l *Lab) WriteCredentials() (roots *x509.CertPool, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if _, err := l.Write("subscribers.csv", []byte(simList)); err != nil {
		return nil, err
	}
	return l.WriteCertificate(key)
}

// WriteCertificate writes epdg.key and a self-signed epdg.crt. Phones check the
// APN against the certificate, so it names the lab's.
func (l *Lab) WriteCertificate(key crypto.Signer) (roots *x509.CertPool, err error) {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Anchorgate lab ePDG"},
		DNSNames:  []string{"epdg.epc.mnc001.mcc001.pub.3gppnetwork.org", "internet", "ims"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign, IsCA: true, BasicConstraintsValid: true,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	encodedKey, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	encoded := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	roots = x509.NewCertPool()
	roots.AppendCertsFromPEM(encoded)
	_, certificateErr := l.Write("epdg.crt", encoded)
	_, keyErr := l.Write("epdg.key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encodedKey}))
	return roots, errors.Join(certificateErr, keyErr)
}
