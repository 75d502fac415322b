package sqlstore

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
)

const keyHex = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"

func unhex(t *testing.T, text string) []byte { return contract.Must(hex.DecodeString(text))(t) }

func key(t *testing.T, fill byte) Key {
	return contract.Must(secret.NewKey(bytes.Repeat([]byte{fill}, keySize)))(t)
}

func unseal(t *testing.T, db *DB, table, id string, s Sealed) ([]byte, error) {
	return Read(t.Context(), db, func(tx *Tx) ([]byte, error) { return tx.Unseal(table, id, s), nil })
}

func TestUnseal(t *testing.T) {
	db := open(t, Config{DB: sqltest.SQLite.New(t).Open(t), Keys: contract.Must(secret.ParseKeys([]byte(keyHex)))(t)}, secret)
	// Made with PyCryptodome 4.8.0.
	sealed := Sealed{36759290933372287, unhex(t, "016465666768696a6b6c6d6e6f707172737475767778797a7bf7ebd45e18387b30143aa6c6a5481fbc3823361e3237a7")}
	require.Equal(t, "hunter2", string(contract.Must(unseal(t, db, "vault", "row", sealed))(t)))

	refuse := func(want Code, table, id string, s Sealed) {
		t.Helper()
		got, err := unseal(t, db, table, id, s)
		require.ErrorIs(t, err, want)
		require.Nil(t, got)
	}
	refuse(ErrCorrupt, "vault", "other row", sealed)
	refuse(ErrCorrupt, "other table", "row", sealed)
	refuse(ErrKey, "vault", "row", Sealed{1, sealed.Data})
	refuse(ErrCorrupt, "vault", "row", Sealed{0, sealed.Data})
	for i := range sealed.Data {
		flipped := bytes.Clone(sealed.Data)
		flipped[i] ^= 1
		refuse(ErrCorrupt, "vault", "row", Sealed{sealed.KeyID, flipped})
		refuse(ErrCorrupt, "vault", "row", Sealed{sealed.KeyID, sealed.Data[:i]})
	}
	require.NotEqual(t, db.Seal("vault", "row", nil), db.Seal("vault", "row", nil), "nonces must differ")
	require.Equal(t, []byte{}, contract.Must(unseal(t, db, "vault", "row", db.Seal("vault", "row", nil)))(t))
}

func TestASecretStaysInItsStore(t *testing.T) {
	pool, keys := sqltest.SQLite.New(t).Open(t), []Key{key(t, 1)}
	var stores []*DB
	for _, prefix := range []string{"", "acme", "globex"} {
		stores = append(stores, open(t, Config{DB: pool, Keys: keys, Prefix: prefix}, secret))
	}
	for _, from := range stores {
		sealed := from.Seal("vault", "row", []byte("hunter2"))
		for _, to := range stores {
			if got, err := unseal(t, to, "vault", "row", sealed); to == from {
				require.Equal(t, "hunter2", string(got))
			} else {
				require.ErrorIs(t, err, ErrCorrupt, "from %s to %s", from.cfg.Prefix, to.cfg.Prefix)
			}
		}
	}
}

func TestRekey(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		const rows = rekeyChunk + 20
		d, first, second, third := e.New(t), key(t, 1), key(t, 2), key(t, 3)
		pool := d.Open(t)
		var stale []byte
		for i, keys := range [][]Key{{first}, {second, first}} {
			db := open(t, Config{DB: pool, Keys: keys}, secret)
			require.NoError(t, db.Do(t.Context(), "", func(tx *Tx) error {
				for n := i * rows; n < (i+1)*rows; n++ {
					s := db.Seal("vault", strconv.Itoa(n), []byte(strconv.Itoa(n)))
					tx.Exec(`INSERT INTO @vault VALUES ($1, $2, $3)`, strconv.Itoa(n), s.KeyID, s.Data)
					stale = s.Data
				}
				return nil
			}))
		}
		for _, keys := range [][]Key{{first}, {second}, {third}} {
			_, err := Open(t.Context(), Config{DB: pool, Keys: keys}, secret)
			require.ErrorIs(t, err, ErrKey)
		}

		rotating := open(t, Config{DB: pool, Keys: []Key{third, second, first}}, secret)
		require.EqualValues(t, 2*rows, contract.Must(rotating.Rekey(t.Context()))(t))
		require.Zero(t, contract.Must(rotating.Rekey(t.Context()))(t))
		if e == sqltest.SQLite {
			for _, file := range []string{string(d), string(d) + "-wal"} {
				require.False(t, bytes.Contains(contract.Must(os.ReadFile(file))(t), stale), "%s keeps what an old key decrypts", file)
			}
		}

		db := open(t, Config{DB: pool, Keys: []Key{third}}, secret)
		stored := sqltest.Column[[]byte](t, pool, `SELECT sealed FROM test_vault ORDER BY id`)
		for i, id := range sqltest.Column[string](t, pool, `SELECT id FROM test_vault ORDER BY id`) {
			require.Equal(t, id, string(contract.Must(unseal(t, db, "vault", id, Sealed{third.secret.id, stored[i]}))(t)))
		}
	})
}

func TestParseKeys(t *testing.T) {
	raw := bytes.Repeat([]byte{0xfb, 0xff}, keySize/2) // has both of base64's odd letters
	text, want := hex.EncodeToString(raw), contract.Must(secret.NewKey(raw))(t).secret.id
	for _, file := range []string{
		text, strings.ToUpper(text) + "\n", "\ufeff" + text + "\r\n", "# new\n\n\t" + text + "  # since May\n",
		base64.StdEncoding.EncodeToString(raw), base64.RawURLEncoding.EncodeToString(raw),
		"\xff\xfe" + strings.Join(strings.Split(text+"\r\n", ""), "\x00") + "\x00",
	} {
		keys := contract.Must(secret.ParseKeys([]byte(file)))(t)
		require.Len(t, keys, 1)
		require.Equal(t, want, keys[0].secret.id, "%q", file)
	}
	require.Equal(t, want, contract.Must(secret.ParseKeys([]byte(keyHex + "\n" + text)))(t)[1].secret.id)

	for file, want := range map[string]string{
		"": "no key", "# only\n": "no key", string(raw): "not UTF-8", text[:32]: "line 1 ", text + "00": "line 1 ",
		strings.Repeat("0", 64): "line 1 ", text + "\n\nfbff horse battery": "line 3 ",
	} {
		_, err := secret.ParseKeys([]byte(file))
		require.ErrorIs(t, err, ErrConfig)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "fbff")
	}
}

func TestAKeyPrintsAsAPlaceholder(t *testing.T) {
	k := key(t, 7)
	require.Equal(t, `[[redacted]] [redacted] "[redacted]"`, fmt.Sprintf("%+v %#v %s", []Key{k}, &k, contract.Must(json.Marshal(k))(t)))
	require.NotContains(t, fmt.Sprintf("%+v", struct{ hidden Key }{k}), "aead")
}

func FuzzParseKeys(f *testing.F) {
	f.Add([]byte(keyHex + " # c\r\nAAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="))
	f.Fuzz(func(t *testing.T, file []byte) {
		keys, err := secret.ParseKeys(file)
		if err != nil {
			require.ErrorIs(t, err, ErrConfig)
			return
		}
		require.NotEmpty(t, keys)
		require.LessOrEqual(t, 43*len(keys), len(file))
		for _, k := range keys {
			require.Positive(t, k.secret.id)
		}
	})
}
