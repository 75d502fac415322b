// Package e2e tests the real provider through the public API, on every
// transport. It holds the conformance list of chapter 08, and has only tests.
package e2e
