// How figures, times and states are worded.
import {h} from './dom.js';

export const number = n => n.toLocaleString('en');
export const count = (n, thing) => `${number(n)} ${thing}${n === 1 ? '' : 's'}`;
export const percent = (part, whole) => `${whole ? Number((100 * part / whole).toPrecision(3)) : 0}%`;
export const days = n => (n > 0 && n < 1 ? count(Number((n * 24).toPrecision(2)), 'hour') : count(n, 'day'));
export const touched = n => `${count(n.claims, 'claim')} on ${count(n.units, 'unit')}`;

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 3);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB'][power]}`;
}

// All times are shown in UTC, as they are in the server's own reasons.
export function time(at, otherwise = '') {
  if (!at) return otherwise;
  const text = new Date(at).toISOString();
  return h('time', {datetime: text}, `${text.slice(0, 10)} ${text.slice(11, 16)} UTC`);
}

// Each value has its words, and may have a tone.
export const kinds = {critical: ['Critical', 'bad'], regular: ['Regular'], 'semi-manual': ['Tagged'], manual: ['Custom']};
export const campaignStates = {
  new: ['Not started'], started: ['Running', 'busy'], paused: ['Paused', 'warn'], finished: ['Finished', 'good'],
  canceled: ['Canceled', 'bad'],
};
export const verdicts = {
  ...campaignStates, started: ['Started', 'busy'], waiting: ['Waiting'], advanced: ['Advanced', 'good'], resumed: ['Resumed', 'busy'],
  retried: ['Retried', 'busy'],
};
export const statuses = {
  installed: ['Installed', 'good'], installing: ['Installing', 'busy'], waiting: ['Waiting'], failed: ['Failed to install', 'bad'],
  'run-failed': ['Failed to run', 'warn'], none: ['No update'],
};
export const actionStates = {
  pending: statuses.waiting, running: statuses.installing, succeeded: statuses.installed, failed: statuses.failed,
  'run-failed': statuses['run-failed'], canceling: ['Canceling', 'warn'], canceled: ['Canceled'], superseded: ['Superseded'],
  retried: ['Retried'], dropped: ['Removed'],
};
export const unitStates = {pending: ['Asks for approval', 'warn'], approved: ['Approved', 'good'], blocked: ['Blocked', 'bad']};
export const presences = {online: ['Online', 'good'], offline: ['Offline']};
export const ownerKinds = {provider: ['Service provider'], oem: ['OEM']};

export function badge(words, value) {
  const [text, tone = 'idle'] = words[value] ?? [value];
  return h(`span.badge.${tone}`, null, text);
}

export const presence = row => badge(presences, row.online ? 'online' : 'offline');
export const choices = words => Object.entries(words).map(([value, [text]]) => [value, text]);
export const named = rows => rows.map(row => [row.id, row.name]);
export const nameOf = (rows, id) => rows.find(row => row.id === id)?.name ?? '';
