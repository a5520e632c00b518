package endpoint

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"regexp"
	"strings"

	"github.com/nats-io/nkeys"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	// MaxSecret is the most bytes in a password or a token.
	MaxSecret = 16 << 10
	maxPEM    = 4 << 20
)

// read returns the text of a plain file. It gives up on a disk that does not answer.
func read(path string, limit int64) ([]byte, error) {
	content, err := diskcall.ReadFile(path, limit)
	if err != nil {
		return nil, err
	}
	// Windows tools write a byte-order mark, and often UTF-16. Without a mark the bytes stay as they are.
	content, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), content)
	return content, err
}

// Secret returns the content of the file at path without its line end, or literal if path is empty.
func Secret(literal, path string) (string, error) {
	if path == "" {
		return literal, nil
	}
	content, err := read(path, MaxSecret)
	if err != nil {
		return "", err
	}
	secret := strings.TrimRight(string(content), "\r\n")
	if secret == "" {
		return "", fmt.Errorf("%s is empty", path)
	}
	if strings.ContainsAny(secret, "\x00\r\n") {
		return "", fmt.Errorf("%s is not one line of UTF-8 text", path)
	}
	return secret, nil
}

// ReadAuthorities reads a file of certificates to trust.
func ReadAuthorities(path string) (*x509.CertPool, error) {
	content, err := read(path, maxPEM)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(content) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}

// LoadSystemAuthorities has crypto/x509 read the system's authorities, which it does once.
// Left to the first handshake, that read could hang where no context can interrupt it.
func LoadSystemAuthorities() error {
	return diskcall.Run("the system's certificate store", func() error {
		_, _ = x509.SystemCertPool() // the handshake reports a store that is missing
		return nil
	})
}

// ReadCertificate reads a certificate chain and its private key.
func ReadCertificate(certPath, keyPath string) (tls.Certificate, error) {
	cert, err := read(certPath, maxPEM)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := read(keyPath, maxPEM)
	if err != nil {
		return tls.Certificate{}, err
	}
	if bytes.Contains(key, []byte("ENCRYPTED")) {
		return tls.Certificate{}, fmt.Errorf(
			"%s has a passphrase; remove it with openssl pkey, and protect the file by its mode",
			keyPath,
		)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return pair, fmt.Errorf("%s and %s are not a certificate and its key: %w", certPath, keyPath, err)
	}
	return pair, nil
}

// Credentials identify a NATS user by a key, with or without a JWT.
type Credentials struct {
	JWT  string
	Keys nkeys.KeyPair
}

var userJWT = regexp.MustCompile(`(?m)^\s*(eyJ[\w-]+\.[\w-]+\.[\w-]+)\s*$`)

// ReadCredentials reads a NATS .creds file, or a file with only an NKey seed.
func ReadCredentials(path string) (*Credentials, error) {
	content, err := read(path, maxPEM)
	if err != nil {
		return nil, err
	}
	keys, err := nkeys.ParseDecoratedUserNKey(bytes.ReplaceAll(content, []byte("\r"), nil))
	if err != nil {
		return nil, fmt.Errorf("%s holds no valid NATS user seed", path)
	}
	credentials := &Credentials{Keys: keys}
	if match := userJWT.FindSubmatch(content); match != nil {
		credentials.JWT = string(match[1])
	}
	return credentials, nil
}
