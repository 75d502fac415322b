// Package manual has only tests. They hold the README and docs to the code.
package manual
