-- One text for both databases. SERIAL_KEY stands for a key that is never used twice.
-- Times are Unix seconds, and 0 is never.

CREATE TABLE owners (
  id SERIAL_KEY,
  kind TEXT NOT NULL,
  name TEXT NOT NULL UNIQUE,
  takes_requests BOOLEAN NOT NULL
);
CREATE TABLE partners (
  oem_id BIGINT NOT NULL REFERENCES owners,
  provider_id BIGINT NOT NULL REFERENCES owners,
  PRIMARY KEY (oem_id, provider_id)
);
CREATE TABLE users (
  id SERIAL_KEY,
  name TEXT NOT NULL UNIQUE,
  role TEXT NOT NULL,
  owner_id BIGINT REFERENCES owners,
  password_hash TEXT NOT NULL,
  must_change BOOLEAN NOT NULL
);
CREATE TABLE tokens (
  id SERIAL_KEY,
  user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
  session BOOLEAN NOT NULL,
  name TEXT NOT NULL,
  hash TEXT NOT NULL UNIQUE,
  created BIGINT NOT NULL,
  expires BIGINT NOT NULL
);
CREATE TABLE audit (
  id SERIAL_KEY,
  at BIGINT NOT NULL,
  owner_id BIGINT NOT NULL,
  actor TEXT NOT NULL,
  action TEXT NOT NULL,
  detail TEXT NOT NULL
);
CREATE INDEX audit_by_owner ON audit (owner_id, id);

CREATE TABLE schedules (
  id SERIAL_KEY,
  oem_id BIGINT NOT NULL REFERENCES owners,
  name TEXT NOT NULL,
  timetable TEXT NOT NULL,
  in_utc BOOLEAN NOT NULL,
  holds_critical BOOLEAN NOT NULL,
  UNIQUE (oem_id, name)
);
CREATE TABLE business_users (
  id SERIAL_KEY,
  oem_id BIGINT NOT NULL REFERENCES owners,
  name TEXT NOT NULL,
  schedule_id BIGINT REFERENCES schedules,
  UNIQUE (oem_id, name)
);
CREATE TABLE provisioning_tokens (
  id SERIAL_KEY,
  oem_id BIGINT NOT NULL REFERENCES owners,
  business_user_id BIGINT REFERENCES business_users,
  name TEXT NOT NULL,
  hash TEXT NOT NULL UNIQUE,
  created BIGINT NOT NULL,
  expires BIGINT NOT NULL
);
CREATE TABLE units (
  id SERIAL_KEY,
  oem_id BIGINT NOT NULL REFERENCES owners,
  name TEXT NOT NULL,
  state TEXT NOT NULL,
  business_user_id BIGINT REFERENCES business_users,
  schedule_id BIGINT REFERENCES schedules,
  timezone TEXT NOT NULL DEFAULT '',
  token_hash TEXT NOT NULL DEFAULT '',
  -- The token of a device that has asked to be approved.
  asking_hash TEXT NOT NULL DEFAULT '',
  -- Empty until the device has sent them.
  attributes TEXT NOT NULL DEFAULT '',
  last_seen BIGINT NOT NULL DEFAULT 0,
  created BIGINT NOT NULL,
  UNIQUE (oem_id, name)
);
CREATE INDEX units_by_name ON units (name);
CREATE INDEX units_by_business_user ON units (business_user_id);
CREATE TABLE inventories (
  unit_id BIGINT PRIMARY KEY REFERENCES units ON DELETE CASCADE,
  at BIGINT NOT NULL,
  software TEXT NOT NULL
);
CREATE TABLE claims (
  id SERIAL_KEY,
  unit_id BIGINT NOT NULL REFERENCES units ON DELETE CASCADE,
  name TEXT NOT NULL,
  UNIQUE (unit_id, name)
);
CREATE INDEX claims_by_name ON claims (name);

CREATE TABLE services (
  id SERIAL_KEY,
  provider_id BIGINT NOT NULL REFERENCES owners,
  name TEXT NOT NULL,
  software_type TEXT NOT NULL,
  description TEXT NOT NULL,
  -- Counts the campaigns that have started. Writing it locks the service.
  last_rank BIGINT NOT NULL DEFAULT 0,
  UNIQUE (provider_id, name)
);
CREATE TABLE versions (
  id SERIAL_KEY,
  service_id BIGINT NOT NULL REFERENCES services,
  label TEXT NOT NULL,
  created BIGINT NOT NULL,
  UNIQUE (service_id, label)
);
CREATE TABLE artifacts (
  id SERIAL_KEY,
  version_id BIGINT NOT NULL REFERENCES versions ON DELETE CASCADE,
  filename TEXT NOT NULL,
  arch TEXT NOT NULL,
  size BIGINT NOT NULL,
  sha256 TEXT NOT NULL,
  sha1 TEXT NOT NULL,
  md5 TEXT NOT NULL,
  signature TEXT NOT NULL,
  UNIQUE (version_id, arch)
);
CREATE TABLE blacklist (
  oem_id BIGINT NOT NULL REFERENCES owners,
  service_id BIGINT NOT NULL REFERENCES services,
  reason TEXT NOT NULL,
  created BIGINT NOT NULL,
  PRIMARY KEY (oem_id, service_id)
);

-- A desired instance: a claim is to have a service. Its key allows one tag.
CREATE TABLE instances (
  service_id BIGINT NOT NULL REFERENCES services,
  claim_id BIGINT NOT NULL REFERENCES claims ON DELETE CASCADE,
  unit_id BIGINT NOT NULL,
  tag TEXT NOT NULL DEFAULT '',
  -- It is yet to be offered the released version.
  fresh BOOLEAN NOT NULL,
  PRIMARY KEY (service_id, claim_id)
);
CREATE INDEX instances_by_unit ON instances (unit_id, service_id);
CREATE INDEX instances_by_claim ON instances (claim_id);
CREATE INDEX instances_by_tag ON instances (service_id, tag);
CREATE INDEX instances_fresh ON instances (service_id) WHERE fresh;
-- Each claim of an OEM, or of one business user, is to have a service: later ones too.
CREATE TABLE subscriptions (
  id SERIAL_KEY,
  service_id BIGINT NOT NULL REFERENCES services,
  oem_id BIGINT NOT NULL REFERENCES owners,
  business_user_id BIGINT REFERENCES business_users
);
CREATE TABLE installs (
  unit_id BIGINT NOT NULL REFERENCES units ON DELETE CASCADE,
  service_id BIGINT NOT NULL REFERENCES services,
  version TEXT NOT NULL,
  -- The last action that succeeded, or 0.
  action_id BIGINT NOT NULL,
  PRIMARY KEY (unit_id, service_id)
);

CREATE TABLE templates (
  id TEXT PRIMARY KEY,
  provider_id BIGINT NOT NULL REFERENCES owners,
  title TEXT NOT NULL,
  is_default BOOLEAN NOT NULL,
  disabled BOOLEAN NOT NULL,
  stages TEXT NOT NULL
);
CREATE UNIQUE INDEX templates_by_title ON templates (provider_id, lower(title));
CREATE UNIQUE INDEX templates_default ON templates (provider_id) WHERE is_default;

CREATE TABLE campaigns (
  id SERIAL_KEY,
  service_id BIGINT NOT NULL REFERENCES services,
  version_id BIGINT NOT NULL REFERENCES versions,
  kind TEXT NOT NULL,
  state TEXT NOT NULL,
  template_id TEXT REFERENCES templates ON DELETE SET NULL,
  tag TEXT NOT NULL,
  business_user_id BIGINT NOT NULL,
  -- A campaign that started later has a higher rank, and wins a unit.
  rank BIGINT NOT NULL DEFAULT 0,
  stage BIGINT NOT NULL DEFAULT 0,
  reason TEXT NOT NULL DEFAULT '',
  created BIGINT NOT NULL,
  start_at BIGINT NOT NULL,
  ended BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX campaigns_by_service ON campaigns (service_id, state);
-- One for each stage of a campaign, with a copy of its rules and its last figures.
CREATE TABLE update_groups (
  campaign_id BIGINT NOT NULL REFERENCES campaigns,
  number BIGINT NOT NULL,
  rules TEXT NOT NULL,
  started BIGINT NOT NULL DEFAULT 0,
  reached BIGINT NOT NULL DEFAULT 0,
  max_units BIGINT NOT NULL DEFAULT 0,
  outstanding BIGINT NOT NULL DEFAULT 0,
  figures TEXT NOT NULL DEFAULT '',
  PRIMARY KEY (campaign_id, number)
);
-- The claims that were picked for a manual campaign.
CREATE TABLE members (
  campaign_id BIGINT NOT NULL REFERENCES campaigns,
  claim_id BIGINT NOT NULL REFERENCES claims ON DELETE CASCADE,
  PRIMARY KEY (campaign_id, claim_id)
);
CREATE INDEX members_by_claim ON members (claim_id);
CREATE TABLE campaign_schedules (
  campaign_id BIGINT NOT NULL REFERENCES campaigns,
  oem_id BIGINT NOT NULL REFERENCES owners,
  schedule_id BIGINT NOT NULL REFERENCES schedules,
  PRIMARY KEY (campaign_id, oem_id)
);
CREATE TABLE decisions (
  id SERIAL_KEY,
  campaign_id BIGINT NOT NULL REFERENCES campaigns,
  at BIGINT NOT NULL,
  stage BIGINT NOT NULL,
  verdict TEXT NOT NULL,
  cause TEXT NOT NULL,
  reason TEXT NOT NULL,
  actor TEXT NOT NULL,
  figures TEXT NOT NULL
);
CREATE INDEX decisions_by_campaign ON decisions (campaign_id, id);

-- One unit's part in a campaign. One with no campaign is a removal.
CREATE TABLE actions (
  id SERIAL_KEY,
  unit_id BIGINT NOT NULL REFERENCES units ON DELETE CASCADE,
  service_id BIGINT NOT NULL,
  campaign_id BIGINT,
  stage BIGINT NOT NULL,
  rank BIGINT NOT NULL,
  state TEXT NOT NULL,
  run_failed BOOLEAN NOT NULL DEFAULT FALSE,
  -- Its unit has said that it is too late to cancel.
  keeps_going BOOLEAN NOT NULL DEFAULT FALSE,
  detail TEXT NOT NULL DEFAULT '',
  updated BIGINT NOT NULL
);
-- Without the id, PostgreSQL looks for a unit's last action by going through all of them backwards.
CREATE INDEX actions_by_unit ON actions (unit_id, service_id, id);
CREATE INDEX actions_by_campaign ON actions (campaign_id, stage, state, run_failed);
