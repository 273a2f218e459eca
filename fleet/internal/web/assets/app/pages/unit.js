import {all, del, get, post, put} from '../lib/api.js';
import {ask, confirm, reveal} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input} from '../lib/fields.js';
import {nameOf, presence, time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {live} from '../lib/live.js';
import {button, card, empty, facts, heading, link, section, tabs} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {may} from '../lib/session.js';
import {actionColumns} from './campaign.js';
import {claimColumn} from './claims.js';
import {approveButton, settingFields, unitState} from './units.js';

function actions(u) {
  const path = `/units/${u.id}`;
  const edit = async () => ask({
    title: `Settings of ${u.name}`, fields: await settingFields(u), submit: 'Save', run: values => put(path, values).then(() => 'Saved'),
  });
  const issue = async () => reveal(`The token of ${u.name}`, (await post(`${path}/token`)).secret,
    'On the device, set ', h('code', null, 'fleet-token'), ' to this:');
  const dangerous = (label, call, done, words) =>
    button(label, () => confirm(`${label}: ${u.name}`, label, call, done, () => `This touches 1 unit. ${words}`), 'danger');
  return [
    approveButton(u, 'primary'),
    button('Settings', edit),
    dangerous('Issue token', issue, 'A token is issued', 'Any token that it has stops working.'),
    u.enrolled && dangerous('Revoke token', () => del(`${path}/token`), 'The token is revoked', 'It is refused until it enrols again.'),
    u.state !== 'blocked' && dangerous('Block', () => post(`${path}/block`), 'Blocked', 'It is refused, and leaves its campaigns.'),
    dangerous('Delete', () => del(path).then(() => go('/app/units')), 'Deleted',
      'Its claims and history are forgotten; its software stays.'),
  ];
}

// The agent sends these attributes only while something is wrong.
const warnings = u => [['Updates are held by', u.attributes?.['old-hold']], ['May be a clone', u.attributes?.clone]].filter(([, text]) => text);

const head = (u, schedules) => [
  heading({title: u.name, parent: link('units', 'Units'), badges: [unitState(u), presence(u)], actions: may.oem && actions(u)}),
  h('div.card', null, facts([
    ['OEM', u.oem], ['Business user', u.businessUser], ['Schedule', nameOf(schedules, u.scheduleId)],
    ['Time zone', u.timezone ?? 'Its own'],
    ['Token', u.enrolled ? 'It has one' : 'None yet'], ['Last seen', time(u.lastSeen, 'Never')],
    ...warnings(u),
  ])),
];

const history = u => grid({
  path: '/actions', fixed: {unitId: u.id}, search: null, poll: true, nothing: 'It has not been asked to do anything yet.',
  columns: [
    {
      label: 'Update',
      cell: a => (a.campaignId ? link(`campaigns/${a.campaignId}`, `${a.service} ${a.version}`) : `Removal of ${a.service}`),
    },
    ...actionColumns,
  ],
});

const addClaim = u => ask({
  title: `Add a claim to ${u.name}`, fields: input('name', 'Name', {required: true}), submit: 'Add',
  run: ({name}) => post('/claims', {unitId: u.id, name}).then(() => 'The claim is added'),
});

const claims = u => [
  section('Claims', 'The uses of this unit.', may.oem && button('Add claim', () => addClaim(u))),
  grid({path: '/claims', fixed: {unitId: u.id}, search: null, nothing: 'It has no claim.', columns: [claimColumn]}),
];

async function inventory(u) {
  const {at, software} = await get(`/units/${u.id}/inventory`);
  const modules = group => card(group.type || 'Default type', facts((group.modules ?? []).map(m => [m.name, m.version])));
  return [
    u.attributes && card('Attributes', facts(Object.entries(u.attributes))),
    at ? [section('Software', ['As the unit reported it at ', time(at)]), software?.map(modules)]
      : h('div.card', null, empty('The unit has not reported its software.')),
  ];
}

export async function unit(id, tab) {
  const [u, schedules] = await Promise.all([get(`/units/${id}`), all('/schedules')]);
  return [
    live(() => get(`/units/${id}`), now => head(now, schedules)),
    await tabs(`units/${id}`, tab, [
      ['updates', 'Updates', history], ['claims', 'Claims', claims], ['inventory', 'Inventory', inventory],
    ], u),
  ];
}
