// What `api/overview` answers. `overview.rs` writes it.

export interface Overview {
  answered_by: string;
  unix_ms: number;
  has_leader: boolean;
  unavailable_slots: number;
  underreplicated_slots: number;
  moving_slots: number;
  eviction: string;
  latency_bounds_us: number[];
  nodes: Member[];
  ring: [end: number, primary: string, isUp: boolean, followers: string[], heir: string | null][];
  events: { unix_ms: number; kind: string; message: string }[];
}

export interface Member {
  name: string;
  address: string;
  zone: string;
  state: string;
  has_left: boolean;
  is_leader: boolean;
  is_voter: boolean;
  slots: [led: number, followed: number];
  portrait: Portrait | null;
}

export interface Portrait {
  stats: {
    databases: { keys: number }[];
    used_memory_bytes: number;
    max_memory_bytes: number;
    disk_failure: string | null;
  };
  samples: Sample[];
  hot_keys: [key: string, database: number, perSecond: number][];
  policies: string[];
  reads: number;
  misses: number;
  shadows: [policy: string, scale: number, misses: number][];
}

export interface Sample {
  unix_s: number;
  elapsed_ms: number;
  commands: number;
  hits: number;
  misses: number;
  evicted: number;
  latency: { counts: number[] };
  used_bytes: number;
}
