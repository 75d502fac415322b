-- A dump that every later release must open. Never change it.
CREATE TABLE pap_listings (
    hash bytea NOT NULL,
    seq bigint,
    operator bytea,
    data bytea
);
CREATE TABLE pap_nonces (
    id bytea NOT NULL,
    expires bigint NOT NULL
);
CREATE TABLE pap_peers (
    did bytea NOT NULL,
    endpoint bytea NOT NULL,
    status bytea NOT NULL,
    since bigint NOT NULL,
    last_sync bigint NOT NULL,
    vouches bytea NOT NULL
);
CREATE TABLE pap_recovery (
    principal bytea NOT NULL,
    mandate_hash bytea NOT NULL,
    created bigint NOT NULL,
    "position" bigint NOT NULL,
    data bytea NOT NULL
);
CREATE TABLE pap_requires (
    seq bigint NOT NULL,
    property bytea NOT NULL
);
CREATE TABLE pap_schema (
    protocol bytea NOT NULL,
    version bigint NOT NULL
);
CREATE TABLE pap_shelves (
    shelf bytea NOT NULL,
    seq bigint NOT NULL
);
CREATE TABLE pap_spent (
    id bytea NOT NULL,
    expires bigint NOT NULL
);
CREATE TABLE pap_tallies (
    name bytea NOT NULL,
    total bigint NOT NULL
);
CREATE TABLE pap_vouches (
    voucher bytea NOT NULL,
    at bigint NOT NULL
);
INSERT INTO pap_listings VALUES ('\x6b657074', 2, '\x6469643a6b65793a6f70657261746f72', '\x7b226164223a317d');
INSERT INTO pap_listings VALUES ('\x72656d6f766564', NULL, NULL, NULL);
INSERT INTO pap_nonces VALUES ('\x6e6f6e6365', 4102448400000000);
INSERT INTO pap_peers VALUES ('\x6469643a6b65793a6d656d626572', '\x68747470733a2f2f72656769737472792e6578616d706c65', '\x766f7563686564', 4102444800000000, 4102448400000000, '\x5b7b22766f75636865725f646964223a226469643a6b65793a766f7563686572222c22766f75636865655f646964223a226469643a6b65793a6d656d626572222c2274696d657374616d70223a22323130302d30312d30315430303a30303a30305a222c226a757374696669636174696f6e223a226b6e6f776e222c22616c676f726974686d223a224564445341222c227369676e6174757265223a2263326c6e227d5d');
INSERT INTO pap_recovery VALUES ('\x6469643a6b65793a616c696365', '\x68617368', 4102444800000000, 1, '\x7b2272223a317d');
INSERT INTO pap_requires VALUES (2, '\x736368656d613a6e616d65');
INSERT INTO pap_schema VALUES ('\x706170', 1);
INSERT INTO pap_shelves VALUES ('\x313920736368656d613a536561726368416374696f6e20', 2);
INSERT INTO pap_shelves VALUES ('\x313920736368656d613a536561726368416374696f6e20736368656d613a466c69676874', 2);
INSERT INTO pap_spent VALUES ('\x0100000000000000000000000000000000000000000000000000000000000000', 4102448400000000);
INSERT INTO pap_spent VALUES ('\x0200000000000000000000000000000000000000000000000000000000000000', 9223372036854775807);
INSERT INTO pap_tallies VALUES ('\x6c617374206c697374696e67', 2);
INSERT INTO pap_tallies VALUES ('\x6c697374696e6773', 1);
INSERT INTO pap_tallies VALUES ('\x6c697374696e6773206f66206469643a6b65793a6f70657261746f72', 1);
INSERT INTO pap_tallies VALUES ('\x7072696e636970616c73', 1);
INSERT INTO pap_vouches VALUES ('\x6469643a6b65793a766f7563686572', 4102444800000000);
ALTER TABLE ONLY pap_listings
    ADD CONSTRAINT pap_listings_pkey PRIMARY KEY (hash);
ALTER TABLE ONLY pap_nonces
    ADD CONSTRAINT pap_nonces_pkey PRIMARY KEY (id);
ALTER TABLE ONLY pap_peers
    ADD CONSTRAINT pap_peers_pkey PRIMARY KEY (did);
ALTER TABLE ONLY pap_recovery
    ADD CONSTRAINT pap_recovery_pkey PRIMARY KEY (principal);
ALTER TABLE ONLY pap_requires
    ADD CONSTRAINT pap_requires_pkey PRIMARY KEY (seq, property);
ALTER TABLE ONLY pap_schema
    ADD CONSTRAINT pap_schema_pkey PRIMARY KEY (protocol);
ALTER TABLE ONLY pap_shelves
    ADD CONSTRAINT pap_shelves_pkey PRIMARY KEY (shelf, seq);
ALTER TABLE ONLY pap_spent
    ADD CONSTRAINT pap_spent_pkey PRIMARY KEY (id);
ALTER TABLE ONLY pap_tallies
    ADD CONSTRAINT pap_tallies_pkey PRIMARY KEY (name);
CREATE UNIQUE INDEX pap_listings_seq ON pap_listings USING btree (seq);
CREATE INDEX pap_nonces_expires ON pap_nonces USING btree (expires);
CREATE INDEX pap_recovery_position ON pap_recovery USING btree ("position");
CREATE INDEX pap_shelves_seq ON pap_shelves USING btree (seq);
CREATE INDEX pap_spent_expires ON pap_spent USING btree (expires);
CREATE INDEX pap_vouches_voucher ON pap_vouches USING btree (voucher, at);
