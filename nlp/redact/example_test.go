package redact_test

import (
	"fmt"
	"io"
	"log"
	"os"

	"github.com/agentproto/agentproto/nlp/redact"
)

func ExampleNew() {
	r, err := redact.New(redact.Secret{Name: "DB_PASSWORD", Value: []byte("p@ss w0rd")})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Wipe()

	clean, report := r.String("cannot reach postgres://app:p%40ss%20w0rd@db/main")
	fmt.Println(clean, report.Count)
	// Output: cannot reach postgres://app:[NL-REDACTED:DB_PASSWORD:url]@db/main 1
}

func ExampleRedactor_NewWriter() {
	r, err := redact.New(redact.Secret{Name: "TOKEN", Value: []byte("tok-0123456789")})
	if err != nil {
		log.Fatal(err)
	}
	w := r.NewWriter(os.Stdout)
	_, _ = io.WriteString(w, "Bearer tok-012")
	_, _ = io.WriteString(w, "3456789 accepted\n")
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}
	// Output: Bearer [NL-REDACTED:TOKEN] accepted
}
