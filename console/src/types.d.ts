// The parts of the API's answers that the console reads. /api/openapi.json has them whole.

export interface Page<T> {
  items: T[];
  next: number | null;
}

export interface Quarters {
  cgroup?: string;
  namespace?: string;
  pod?: string;
  container?: string;
}

export interface Decision {
  verdict: string;
  policy: string | null;
  rule: string | null;
  reason: string;
}

export interface WallEvent extends Decision, Quarters {
  id: number;
  time: string;
  stage: string;
  skill: string | null;
  run: string | null;
  session: string | null;
  count: number;
  pid: number;
  uid: number;
  exe: string | null;
  tool: string | null;
  argv?: string[];
  argv_truncated?: boolean;
  dest?: { ip: string; port: number; protocol: string; name: string | null } | null;
  kind?: string;
  unix_socket?: string;
  socket_type?: number;
  arguments?: unknown;
  arguments_truncated?: boolean;
  change?: string;
  anomaly?: string;
  sequence?: string;
}

export interface Approval {
  id: string;
  skill: string | null;
  run: string;
  policy: string | null;
  rule: string | null;
  rule_changed: boolean;
  reason: string;
  is_launch: boolean;
  attempts: number;
  expires: string;
  event: WallEvent;
}

export interface Manifest {
  description: string;
  tools: string[];
  allowed_tools: string[] | null;
  scopes: { network: string[]; filesystem: { path: string; mode: string }[]; shell: boolean };
}

export interface Skill {
  name: string;
  kind: string;
  source: string;
  tier: string;
  mode: string;
  held_because: string | null;
  policy: string | null;
  runs_active: number;
  spend_cents: number;
  risk_score: number | null;
  risk_band: string | null;
  scan_verdict: string | null;
  findings: { severity: string; file: string; line: number | null; message: string }[];
  manifest: Manifest | null;
  summary: { can: string[]; cannot: string[]; unusual: string[] } | null;
}

export interface Tool {
  tool: string;
  kind: string;
  verdict: string;
  count: number;
}

export interface Tally {
  spend_cents: number;
  verdicts: Record<"allow" | "audit" | "deny" | "pending_approval" | "sanitize", number>;
  last_seen: string | null;
}

export interface Rollup extends Tally {
  id: string;
  skill: string | null;
}

export interface Trace extends Page<WallEvent> {
  run: Tally &
    Quarters & { skill: string; active: boolean; started: string; exit_code: number | null };
  caps: { rule: string; cap_cents: number }[];
}

/** What a page is given. Its signal aborts when the person leaves it. */
export interface Visit {
  id: string;
  query: URLSearchParams;
  signal: AbortSignal;
}

export type Child = Node | string | number | null | undefined | false | Child[];
