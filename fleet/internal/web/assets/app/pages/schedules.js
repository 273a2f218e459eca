import {del, save} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {check, input, ownerField} from '../lib/fields.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {may} from '../lib/session.js';
import {ownerColumn} from './owners.js';

const edit = async (s = {}) => ask({
  title: s.id ? `Edit ${s.name}` : 'Add a schedule',
  fields: [
    input('name', 'Name', {required: true, value: s.name}),
    input('timetable', 'Hours', {
      required: true, value: s.timetable, hint: 'Such as Mon-Fri 22:00-06:00; Sat,Sun 00:00-24:00. Times without days are for every day.',
    }),
    !s.id && await ownerField('oem'),
    check('inUtc', 'The hours are UTC everywhere', s.inUtc, 'Otherwise each unit keeps them in its own zone.'),
    check('holdsCritical', 'Critical updates wait for these hours too', s.holdsCritical),
  ],
  submit: 'Save',
  run: values => save('/schedules', s.id, values).then(() => 'The schedule is saved'),
});

const remove = s => confirm(`Delete ${s.name}`, 'Delete', () => del(`/schedules/${s.id}`), 'Deleted',
  () => 'This touches no unit. A schedule that a unit, a business user or an unfinished campaign has cannot be deleted.');

export const schedules = async () => [
  heading({
    title: 'Schedules', about: 'The hours in which units may install. Give one to a unit, a business user or a campaign.',
    actions: may.oem && button('Add schedule', () => edit(), 'primary'),
  }),
  grid({
    path: '/schedules',
    nothing: 'There is no schedule, so units install at any hour.',
    columns: [
      {label: 'Schedule', sort: 'name', cell: s => s.name},
      await ownerColumn('oem'),
      {label: 'Hours', cell: s => h('code', null, s.timetable)},
      {label: 'Zone', cell: s => (s.inUtc ? 'UTC' : 'Each unit’s own')},
      {label: 'Critical updates', cell: s => (s.holdsCritical ? 'Wait' : 'Do not wait')},
    ],
    actions: may.oem && (s => [button('Edit', () => edit(s), 'quiet'), button('Delete', () => remove(s), 'quiet danger')]),
  }),
];
