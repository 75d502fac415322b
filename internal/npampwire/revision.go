package npampwire

// A Revision holds all that differs between the drafts.
type Revision struct {
	ALPN         string
	Context      string // starts the CertVerify context
	MLDSA87      uint16 // the signature's code point
	PaddedOffer  bool   // ProfileOffer is four octets
	CurveFirst   bool   // the X25519 secret precedes the ML-KEM one
	P384         bool   // 0x11ed is SecP384r1MLKEM1024
	FlagsAllowed uint8
	// Strict adds the rules of draft -02: credit, acknowledged close, bare path
	// challenges, and an end to the association on any unexpected frame.
	Strict bool
}

const allFlags = FlagURG | FlagENC | FlagCOMP | FlagFRAG

// The three drafts.
var (
	Draft00 = Revision{ALPN: "n-pamp/2", Context: "N-PAMP/2", MLDSA87: 0x0905, FlagsAllowed: allFlags, PaddedOffer: true, CurveFirst: true}
	Draft01 = Revision{ALPN: "n-pamp/2", Context: "N-PAMP/2", MLDSA87: 0x0905, FlagsAllowed: allFlags}
	Draft02 = Revision{ALPN: "n-pamp/3", Context: "N-PAMP/3", MLDSA87: 0x0906, FlagsAllowed: FlagENC | FlagCOMP, P384: true, Strict: true}
)
