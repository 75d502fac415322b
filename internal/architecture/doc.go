// Package architecture holds the test of the import rules in docs/architecture.md.
package architecture
