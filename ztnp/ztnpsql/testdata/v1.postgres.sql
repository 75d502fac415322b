-- A dump that every later release must open. Never change it.
CREATE TABLE ztnp_revocations (
    subject bytea NOT NULL,
    assertion bytea NOT NULL,
    expires bigint NOT NULL
);
CREATE TABLE ztnp_schema (
    protocol bytea NOT NULL,
    version bigint NOT NULL
);
CREATE TABLE ztnp_subjects (
    subject bytea NOT NULL,
    record bytea
);
CREATE TABLE ztnp_tallies (
    name bytea NOT NULL,
    total bigint NOT NULL
);
CREATE TABLE ztnp_used (
    id bytea NOT NULL,
    expires bigint NOT NULL
);
INSERT INTO ztnp_revocations VALUES ('\x6167656e743a72657469726564', '\x', 4102448400000000);
INSERT INTO ztnp_revocations VALUES ('\x', '\x6a7469', 4102448400000000);
INSERT INTO ztnp_schema VALUES ('\x7a746e70', 1);
INSERT INTO ztnp_subjects VALUES ('\x6167656e743ac3a9', '\x017265636f7264');
INSERT INTO ztnp_subjects VALUES ('\x6167656e743a72657469726564', NULL);
INSERT INTO ztnp_used VALUES ('\x6368616c6c656e6765', 4102448400000000);
ALTER TABLE ONLY ztnp_revocations
    ADD CONSTRAINT ztnp_revocations_pkey PRIMARY KEY (subject, assertion);
ALTER TABLE ONLY ztnp_schema
    ADD CONSTRAINT ztnp_schema_pkey PRIMARY KEY (protocol);
ALTER TABLE ONLY ztnp_subjects
    ADD CONSTRAINT ztnp_subjects_pkey PRIMARY KEY (subject);
ALTER TABLE ONLY ztnp_tallies
    ADD CONSTRAINT ztnp_tallies_pkey PRIMARY KEY (name);
ALTER TABLE ONLY ztnp_used
    ADD CONSTRAINT ztnp_used_pkey PRIMARY KEY (id);
CREATE INDEX ztnp_revocations_expires ON ztnp_revocations USING btree (expires);
CREATE INDEX ztnp_used_expires ON ztnp_used USING btree (expires);
