// Package interop tests the module against other implementations. Its tests
// carry the build tag "interop"; .ci/run installs the peers and runs them.
package interop
