// Package durability has only tests. They run all four SQL stores, under the
// protocols' own code, in processes that race each other and are killed.
package durability
