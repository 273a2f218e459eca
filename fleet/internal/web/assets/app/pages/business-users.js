import {all, del, save} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {input, ofOEM, ownerField} from '../lib/fields.js';
import {count, nameOf} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading, link} from '../lib/parts.js';
import {may, sees} from '../lib/session.js';
import {ownerColumn} from './owners.js';

const edit = async (schedules, b = {}) => ask({
  title: b.id ? `Edit ${b.name}` : 'Add a business user',
  about: b.id && `Its schedule is for ${count(b.units, 'unit')}.`,
  fields: [
    input('name', 'Name', {required: true, value: b.name}),
    !b.id && await ownerField('oem'),
    ofOEM('scheduleId', 'Schedule', schedules, {oemId: b.oemId, none: 'None', value: b.scheduleId}),
  ],
  submit: 'Save',
  run: values => save('/business-users', b.id, values).then(() => 'The business user is saved'),
});

const remove = b => confirm(`Delete ${b.name}`, 'Delete', () => del(`/business-users/${b.id}`), 'Deleted',
  () => `It has ${count(b.units, 'unit')}. It can only be deleted with no unit, subscription or provisioning token.`);

export async function businessUsers() {
  const schedules = sees.oem ? await all('/schedules', {sort: 'name'}) : [];
  return [
    heading({
      title: 'Business users', about: 'The customers of an OEM. Each is a group of its units.',
      actions: may.oem && button('Add business user', () => edit(schedules), 'primary'),
    }),
    grid({
      path: '/business-users',
      nothing: 'There is no business user.',
      columns: [
        {label: 'Business user', sort: 'name', cell: b => b.name},
        await ownerColumn('oem'),
        {label: 'Units', cell: b => link(`${sees.oem ? 'units' : 'claims'}?businessUserId=${b.id}`, count(b.units, 'unit'))},
        sees.oem && {label: 'Schedule', cell: b => nameOf(schedules, b.scheduleId)},
      ],
      actions: may.oem && (b => [button('Edit', () => edit(schedules, b), 'quiet'), button('Delete', () => remove(b), 'quiet danger')]),
    }),
  ];
}
