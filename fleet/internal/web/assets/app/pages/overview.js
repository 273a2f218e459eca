import {get, total} from '../lib/api.js';
import {progress} from '../lib/charts.js';
import {h} from '../lib/dom.js';
import {owners} from '../lib/fields.js';
import {badge, campaignStates, count, kinds} from '../lib/format.js';
import {live} from '../lib/live.js';
import {card, empty, heading, link, notice, section, tile} from '../lib/parts.js';
import {admin, may, sees} from '../lib/session.js';

async function load() {
  const calls = {
    claims: total('/claims'), online: total('/claims', {presence: 'online'}), services: get('/services'),
    running: get('/campaigns', {state: 'started', limit: 12}), recent: get('/campaigns', {limit: 6}),
    asking: sees.oem && total('/units', {state: 'pending'}),
  };
  const found = Object.fromEntries(await Promise.all(Object.entries(calls).map(async ([name, call]) => [name, await call])));
  return {...found, steps: may.change && !found.recent.total && await firstSteps(found)};
}

// Each step is [who may take it, whether it is done, what, why, where].
async function firstSteps({claims, services}) {
  const [providers, oems, partners, instances] =
    await Promise.all([owners('provider'), owners('oem'), total('/partners'), total('/instances')]);
  const released = services.items.find(service => service.latest), first = released ?? services.items[0];
  const inService = tab => (first ? `services/${first.id}/${tab}` : 'services');
  return [
    [admin, providers.length && oems.length, 'Add a service provider and an OEM', 'One has services, the other units.', 'owners'],
    [may.oem, partners, 'Make OEM and provider partners', 'A provider may only serve the units of its partners.', 'partners'],
    [may.oem, claims, 'Enrol units', 'Give a provisioning token to your devices, and they enrol by themselves.', 'provisioning-tokens'],
    [may.provider, services.total, 'Add a service', 'A service is a piece of software, by its name on the device.', 'services'],
    [may.provider, released, 'Upload a version', 'A version has a file for each kind of CPU, or one for all.', inService('versions')],
    [may.provider, instances, 'Give the service to claims', 'Subscribe an OEM, or pick claims by hand.', inService('subscriptions')],
    [may.provider, false, 'Press Regular Update', 'A canary goes first, and a bad version stops by itself.', inService('versions')],
  ].filter(([mine]) => mine);
}

function guide(steps) {
  const next = steps.find(([, done]) => !done);
  return next && card('First steps', h('ol.steps', null, steps.map(step => {
    const [, done, what, why, path] = step;
    return h('li', {class: done ? 'done' : null}, h('div', null, link(path, what), h('small', null, done ? 'Done' : why)),
      step === next && h('a.button.primary', {href: `/app/${path}`}, 'Go'));
  })));
}

const summary = k => h('article.card.stack.tight', {'data-key': k.id},
  h('div.row.spread', null, h('h3', null, link(`campaigns/${k.id}`, `${k.service} ${k.version}`)),
    h('div.row', null, badge(kinds, k.kind), badge(campaignStates, k.state))),
  progress(k), k.reason && h('p.muted', null, k.reason));

function draw({claims, online, services, running, recent, asking, steps}) {
  const shown = [...running.items, ...recent.items.filter(k => !running.items.some(other => other.id === k.id))];
  return [
    asking > 0 && notice('warn', link('units?state=pending', count(asking, 'unit')), ' waiting for approval'),
    steps && guide(steps),
    h('div.tiles', null, tile('Claims', claims, 'claims'), tile('Claims online', online, 'claims?presence=online'),
      tile('Services', services.total, 'services'), tile('Running campaigns', running.total, 'campaigns?state=started')),
    section('Campaigns', null, link('campaigns', 'All campaigns')),
    shown.length ? h('div.columns', null, shown.map(summary)) : h('div.card', null, empty('There has been no campaign yet.')),
  ];
}

export const overview = () => [heading({title: 'Overview'}), live(load, draw)];
