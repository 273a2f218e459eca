import {all, post} from '../lib/api.js';
import {importButton} from '../lib/csv.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input, ofOEM, ownerField, suggest} from '../lib/fields.js';
import {badge, choices, presence, time, unitStates} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading, link} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {admin, may} from '../lib/session.js';
import {unitFilters} from './claims.js';

export async function settingFields(u = {}) {
  const [businessUsers, schedules] = await Promise.all([all('/business-users', {sort: 'name'}), all('/schedules', {sort: 'name'})]);
  return [
    ofOEM('businessUserId', 'Business user', businessUsers, {oemId: u.oemId, none: 'None', value: u.businessUserId}),
    ofOEM('scheduleId', 'Schedule', schedules, {oemId: u.oemId, none: 'None of its own', value: u.scheduleId}),
    suggest('timezone', 'Time zone', Intl.supportedValuesOf('timeZone'),
      {value: u.timezone, hint: 'If it is empty, the unit’s own is used.'}),
  ];
}

const add = async () => ask({
  title: 'Add a unit',
  about: 'A device with a provisioning token enrols by itself. Add one here to set it up ahead, or to issue it a token.',
  fields: [input('name', 'Name', {required: true, hint: 'The id of the device.'}), await ownerField('oem'), await settingFields()],
  submit: 'Add',
  run: async values => go(`/app/units/${(await post('/units', values)).id}`),
});

export const approveButton = (u, style) => (u.asking || u.state !== 'approved') && button(u.asking ? 'Approve' : 'Unblock', () => ask({
  title: `Let ${u.name} in`,
  about: u.asking && ['The token of the device that asks has the SHA-256 ', h('code', null, u.asking)],
  submit: u.asking ? 'Approve' : 'Unblock',
  reach: () => '1 unit will be served, and get the services that it is subscribed to.',
  run: () => post(`/units/${u.id}/approve`).then(() => `${u.name} is approved`),
}), style);

export const unitState = u => badge(unitStates, u.asking ? 'pending' : u.state);

export const units = async () => [
  heading({
    title: 'Units', about: 'The devices that are served, or ask to be.',
    actions: may.oem && [importButton('units'), button('Add unit', add, 'primary')],
  }),
  grid({
    path: '/units',
    csv: '/units.csv',
    nothing: ['No unit has enrolled yet. Devices do so with a ', link('provisioning-tokens', 'provisioning token'), '.'],
    filters: [{name: 'state', label: 'Any state', choices: choices(unitStates)}, ...await unitFilters()],
    columns: [
      {label: 'Unit', sort: 'name', cell: u => link(`units/${u.id}`, u.name)},
      admin && {label: 'OEM', cell: u => u.oem},
      {label: 'Business user', cell: u => u.businessUser},
      {label: 'State', sort: 'state', cell: unitState},
      {label: 'Presence', cell: presence},
      {label: 'Last seen', sort: 'lastSeen', cell: u => time(u.lastSeen, 'Never')},
    ],
    actions: may.oem && (u => approveButton(u, 'quiet')),
  }),
];
