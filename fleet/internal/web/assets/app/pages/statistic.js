import {get, withQuery} from '../lib/api.js';
import {bars} from '../lib/charts.js';
import {h} from '../lib/dom.js';
import {count, statuses} from '../lib/format.js';
import {live} from '../lib/live.js';
import {card, empty, tile} from '../lib/parts.js';

const claimsOf = (id, filter) => withQuery(`services/${id}/claims`, filter);

function versionChart(id, {versions, units}) {
  const parts = versions.toSorted((a, b) => b.count - a.count).map(({value, count: n}) => ({
    label: `${count(n, 'unit')} ${value ? `on version ${value}` : 'with no version'}`, count: n,
    paint: value ? 'installing' : 'none', path: value && claimsOf(id, {installed: value}),
  }));
  return card('Installed versions', units ? bars(parts, units) : empty('No unit has this service.'));
}

function draw(id, figures) {
  const having = status => figures.statuses.find(tally => tally.value === status)?.count ?? 0;
  const parts = Object.entries(statuses).map(([status, [words]]) => ({
    label: `${words}: ${count(having(status), 'claim')}`, count: having(status), paint: status, path: claimsOf(id, {status}),
  }));
  return [
    h('div.tiles', null, tile('Units', figures.units), tile('Units online', figures.online), tile('Claims', figures.claims, claimsOf(id)),
      tile('Claims that wait', having('waiting'), claimsOf(id, {status: 'waiting'}))),
    h('div.columns', null, versionChart(id, figures), card('Status of the last update', bars(parts, figures.claims))),
  ];
}

export const statistic = ({id}) => live(() => get(`/services/${id}/statistics`), figures => draw(id, figures));
